"""Image to spikes: colour, blocks, components, schedule, generator."""
