"""The names under which released pickles look for code that has since moved."""

from .support.aliases import alias


class Discarded:
    """Takes the place of a helper that is gone. It held nothing that is needed."""


alias(
    {
        # 0.1.0
        "pooling": "layers.pooling",
        "storage": "network.storage",
        "surrogate": "neuron.surrogate",
        "layers:SteadyDropout": "layers.dropout:LockedDropout",
        # 0.2.0
        "encoding.collate": "support.collate",
        "encoding.guard:RangeGuard": "_aliases:Discarded",
        "encoding.cursor:Cursor": "interop.encoder_steps:EncoderSteps",
        "layers.activation:Fan": "layers.activation:Replicate",
        "layers.activation:Merge": "layers.activation:WeightedSum",
        "layers.dropout:SteadyDropout": "layers.dropout:LockedDropout",
        "layers.on_rates:Curve": "layers.on_rates:RateActivation",
        "layers.weighted:PlacewiseLinear": "layers.weighted:PositionwiseLinear",
        "network.native": "interop.translation",
        "neuron.signed:CellOverTime": "interop.cells:OverTime",
        # 0.3.0
        "encoding.ranges:RangeGuard": "_aliases:Discarded",
        "support.deferred:DeferredValues": "_aliases:Discarded",
        "network.preprocessing": "data.preprocessing",
    }
)
