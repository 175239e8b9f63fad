"""ANN to spiking network: trace, fold, then set thresholds by one of two recipes."""
