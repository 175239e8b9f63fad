import numpy as np
import pytest
import snntorch.spikeplot
import torch
from matplotlib import pyplot as plt
from spikingjelly import visualizing

from dct_encode import DCTEncoder, analysis, plots, spikegen


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_bases():
    axes = plots.bases(DCTEncoder(16)).axes
    assert len(axes) == 16
    np.testing.assert_allclose(axes[0].images[0].get_array(), 0.25)
    whitened = [np.abs(axis.images[0].get_array()).max() for axis in plots.bases(DCTEncoder(4, whiten=True)).axes]
    assert whitened[-1] > 5 * whitened[0]
    assert len(plots.bases(DCTEncoder(4, dims=1, frequencies=4)).axes[3].lines[0].get_ydata()) == 16


@pytest.mark.parametrize(
    "encoder", [DCTEncoder(16), DCTEncoder.paper(), DCTEncoder(16, on_off=True), DCTEncoder(16, whiten=True)]
)
def test_build_up_ends_on_the_image(encoder):
    image = 0.2 + 0.5 * torch.nn.functional.interpolate(torch.rand(1, 3, 4, 4), 16, mode="bilinear")[0]
    first, last, original = plots.build_up(encoder, image, [1, encoder.num_steps]).axes[:3]
    assert [axis.get_title() for axis in (first, last, original)] == ["step 1", f"step {encoder.num_steps}", "image"]
    expected = (image.permute(1, 2, 0) / image.max()).numpy()
    early, late, shown = (np.abs(axis.images[0].get_array() - expected).mean() for axis in (first, last, original))
    assert shown < 1e-6 < late < min(0.08, early)


def test_raster_shows_both_signs():
    up, down = plots.raster(torch.tensor([[0, 1], [-1, 0]])).axes[0].collections
    assert (up.get_offsets().tolist(), down.get_offsets().tolist()) == ([[1, 1]], [[2, 0]])


def test_accuracy_and_spike_rates(net, images):
    assert plots.accuracy([0.25, 0.5]).axes[0].lines[0].get_xydata().tolist() == [[1, 25], [2, 50]]
    report = analysis.energy(net, images)
    assert [bar.get_width() for bar in plots.spike_rates(report).axes[0].patches] == list(report.spike_rates.values())


@pytest.mark.filterwarnings("ignore:__array__ implementation")  # snnTorch hands tensors to matplotlib.
def test_the_frameworks_plots_take_our_spikes():
    spikes = spikegen(torch.rand(1, 8, 8) * 2 - 1, 16)[:, 0]
    figure, axis = plt.subplots()
    assert len(snntorch.spikeplot.raster(spikes.flatten(1), axis).get_offsets()) == spikes.count_nonzero()
    assert snntorch.spikeplot.animator(spikes, figure, axis).to_jshtml().count("data:image/png") == 16
    for trains, shown in ((spikes, spikes == 1), (spikes.abs(), spikes != 0)):  # It leaves out negative spikes.
        visualizing.plot_1d_spikes(trains.flatten(1).numpy(), "spikes", "step", "neuron")
        assert sum(len(events.get_positions()) for events in plt.gcf().axes[0].collections) == shown.sum()


def test_a_curve_may_name_its_steps():
    for curves in ({"a": {4: 0.9, 2: 0.8}}, {2: 0.8, 4: 0.9}):
        (line,) = plots.accuracy(curves).axes[0].lines
        assert line.get_xydata().tolist() == [[2, 80], [4, 90]]
    with pytest.raises(ValueError, match="from 0 to 1"):
        plots.accuracy([80, 90])


def test_accuracy_is_drawn_at_given_steps_on_given_axes():
    figure, (_, axes) = plt.subplots(1, 2)
    assert plots.accuracy({"a": [0.1, 0.5]}, steps=[2, 8], ax=axes) is figure
    assert axes.lines[0].get_xydata().tolist() == [[2, 10], [8, 50]]
    with pytest.raises(ValueError, match="2 values, but there are 3 steps"):
        plots.accuracy([0.1, 0.5], steps=[1, 2, 3])
