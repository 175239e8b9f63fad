"""Run a NIR file in Sinabs, as docs/export.md says: graph.nir spikes.pt outputs.pt. It needs an older `nir`."""

import sys

import nir
import sinabs
import torch

graph, spikes = nir.read(sys.argv[1]), torch.load(sys.argv[2])
model = sinabs.from_nir(graph, num_timesteps=len(spikes))
for layer in model.modules():
    if isinstance(layer, sinabs.layers.IAF):
        layer.spike_fn = sinabs.activation.SingleSpike
        layer.reset_fn = sinabs.activation.MembraneReset()
        layer.min_v_mem = None
outputs, _ = model(spikes.transpose(0, 1).flatten(0, 1))
torch.save(outputs.unflatten(0, (-1, len(spikes))).transpose(0, 1).detach(), sys.argv[3])
