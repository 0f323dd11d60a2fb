"""The network: from a tile's features to the noise in each of its 16×16 cells.

One cell seldom tells noise from texture, so each layer also shows it its neighbours and the cells
that resemble it anywhere in the tile. Cells meet only in weighted means, so the network works on
tiles of any size.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from denoise.noise.features import BLOCK, LOG_SCALE, SPECTRA
from denoise.noise.spectrum import CELL, RINGS

POWERS = SPECTRA * RINGS
_WIDTH, _HIDDEN, _CONTEXT, _SLOTS, _LAYERS = 96, 144, 32, 8, 5


class NoiseNetwork(nn.Module):
    """Takes the channel counts of the block and cell features, and the number of traits."""

    def __init__(self, block_features: int, cell_features: int, traits: int) -> None:
        super().__init__()
        self.from_pixels = nn.Sequential(
            nn.Conv2d(3, 16, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 24, 2, stride=2),
            nn.ReLU(),
        )
        self.from_blocks = nn.Sequential(nn.Conv2d(24 + block_features, 32, 1), nn.ReLU())
        self.from_cells = _perceptron(2 * 32 + cell_features, _WIDTH)
        self.shortcut = nn.Conv2d(cell_features, _WIDTH, 1)
        self.layers = nn.Sequential(*(_ContextLayer() for _ in range(_LAYERS)))
        self.head = nn.Conv2d(_WIDTH, 2 * POWERS + traits, 1)

    def forward(self, pixels: Tensor, blocks: Tensor, cells: Tensor) -> Tensor:
        """Per cell: the noise's log power in each ring or band, and then the traits' logits."""
        fine = self.from_blocks(torch.cat([self.from_pixels(pixels), blocks], 1))
        pooled = [
            pool(fine, CELL // BLOCK) for pool in (functional.avg_pool2d, functional.max_pool2d)
        ]
        state = self.from_cells(torch.cat([*pooled, cells], 1)) + self.shortcut(cells)
        outputs = self.head(self.layers(state))
        # A soft minimum of two estimates. Texture needs a level that is taken from the context,
        # and a flat cell is measured best as a factor on its own power.
        from_context = LOG_SCALE * outputs[:, :POWERS]
        from_cell = LOG_SCALE * cells[:, :POWERS] + outputs[:, POWERS : 2 * POWERS] + 1
        log_powers = from_context - functional.softplus(from_context - from_cell)
        return torch.cat([log_powers, LOG_SCALE * outputs[:, 2 * POWERS :]], 1)


class _ContextLayer(nn.Module):
    """A residual update from the means over 3×3 cells, over 7×7 cells, and over the whole tile.

    For the last, cells are softly sorted into a few slots, and each cell reads the slots that it
    asks for. That is attention, at a cost that is linear in the number of cells.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sizes = [_CONTEXT, _CONTEXT, _CONTEXT, _SLOTS, _SLOTS]
        self.project = nn.Conv2d(_WIDTH, sum(self.sizes), 1)
        self.update = _perceptron(_WIDTH + 3 * _CONTEXT, _WIDTH)

    def forward(self, state: Tensor) -> Tensor:
        near, far, values, keys, queries = self.project(state).split(self.sizes, 1)
        slots = values.flatten(2) @ keys.flatten(2).softmax(2).transpose(1, 2)
        whole = (slots @ queries.flatten(2).softmax(1)).reshape(values.shape)
        context = [state, _local_mean(near, 3), _local_mean(far, 7), whole]
        return state + 0.5 * self.update(torch.cat(context, 1))


def _local_mean(values: Tensor, side: int) -> Tensor:
    return functional.avg_pool2d(values, side, 1, side // 2, count_include_pad=False)


def _perceptron(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, _HIDDEN, 1), nn.SiLU(), nn.Conv2d(_HIDDEN, outputs, 1))
