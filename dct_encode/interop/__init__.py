"""All that an adapter may use beside the public names. It knows no framework."""

# ruff: noqa: F401

from ..encoding.encoder import encode_batch, read_input, settings_for_batch, settings_of
from ..encoding.pipeline import encode_frames
from ..layers import AvgPool2d, LockedDropout, kind_of
from ..neuron import LIF, Neuron, SignedIF, SpikingLayer
from ..neuron.base import LEAST_THRESHOLD, checked_threshold, has_dynamics_of, threshold_for
from ..neuron.lif import LEAK, RESETS, Reset, checked_leak
from ..neuron.surrogate import GAMMA, checked_gamma, fire
from ..neuron.temporal import State, Temporal, each_step
from ..support.aliases import alias
from ..support.channels import PerChannel, per_channel
from ..support.checks import advise, one_of
from ..support.modules import register_tensor
from ..support.precision import narrow, widen
from .cells import NOT_IN_NIR, Cell, HeldState, NeuronCell, OverTime, is_stock_lif, lif_options
from .encoder_steps import EncoderSteps, as_encoder
from .translation import as_module, with_neurons
