import pytest
import torch

from app.common.errors import InputError
from app.fire.utae import UTAE


def small(timed=True):
    torch.manual_seed(0)
    return UTAE(3, 2, (8, 8, 16), (16, 8, 8), 16, 4, timed)


@pytest.mark.parametrize("size", [(1, 1), (5, 13), (16, 16)])
def test_any_image_size(size):
    output = small(timed=False)(torch.randn(1, 1, 3, *size))
    assert output.shape == (1, 2, *size) and output.isfinite().all()


def test_hidden_days_cannot_reach_the_output():
    network, images, time = small(), torch.randn(3, 4, 3, 9, 9), torch.rand(3)
    visible = torch.tensor([[1, 1, 0, 0], [1, 0, 1, 1], [0, 0, 0, 0]]).bool()
    spoiled = images.clone()
    spoiled[~visible] = torch.nan
    output = network(spoiled.requires_grad_(), time, visible)
    assert torch.equal(output, network(images, time, visible))
    output.square().sum().backward()
    assert torch.equal(spoiled.grad.abs().sum((2, 3, 4)) > 0, visible)
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in network.parameters())


def test_hiding_later_days_equals_leaving_them_out_and_fires_do_not_mix():
    network, images, time = small(), torch.randn(2, 4, 3, 8, 8), torch.rand(2)
    masked = network(images, time, torch.tensor([[True] * 4, [True, True, False, False]]))
    torch.testing.assert_close(masked[1:], network(images[1:, :2], time[1:]))


def test_the_time_and_the_order_of_days_matter():
    network, images, time = small(), torch.randn(1, 4, 3, 8, 8), torch.tensor([1.0])
    output = network(images, time)
    assert (output - network(images, time + 0.1)).abs().max() > 1e-4
    assert (output - network(images.flip(1), time)).abs().max() > 1e-4


def test_the_papers_sizes_run_on_the_meta_device():
    with torch.device("meta"):
        output = UTAE(6, 3, (64, 64, 64, 128), (128, 64, 32, 32), 128, 16, timed=True)(
            torch.empty(2, 7, 6, 64, 64), torch.empty(2)
        )
    assert output.shape == (2, 3, 64, 64)


@pytest.mark.parametrize(("encoder", "message"), [((6, 8), "heads must divide"), ((8, 8, 8), "equally many")])
def test_widths_that_do_not_fit_are_named(encoder, message):
    with pytest.raises(InputError, match=message):
        UTAE(3, 2, encoder, (8, 8), 16, 4)
