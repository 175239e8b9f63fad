"""Small ANNs that cover the ways of wiring layers."""

import torch
import torch.nn.functional as F
from helpers import with_statistics
from torch import nn


class Model(nn.Module):
    """A few layers, wired by the function given."""

    def __init__(self, wiring):
        super().__init__()
        self.wiring = wiring
        self.first, self.conv = nn.Conv2d(3, 6, 3, padding=1), nn.Conv2d(6, 6, 3, padding=1)
        self.grouped = nn.Conv2d(6, 6, 3, padding=2, dilation=2, groups=3, padding_mode="reflect")
        self.narrow, self.norm, self.relu = nn.Conv2d(12, 6, 1), nn.BatchNorm2d(6), nn.ReLU(inplace=True)
        self.last = nn.Linear(6 * 64, 5)
        self.register_buffer("mean", torch.tensor([0.1, 0.2, 0.3]).view(1, 3, 1, 1))
        with_statistics(self)

    def forward(self, x):
        return self.wiring(self, x)

    def head(self, x):
        return self.last(x.view(x.size(0), -1))


def residual(m, x):
    x = m.relu(m.first(x))
    out = m.norm(m.conv(x))
    out += x
    return m.head(m.relu(out))


def in_place_statements(m, x):
    x = m.first(x)
    m.relu(x)
    x = m.conv(x)
    x.relu_()
    return m.head(x)


def concatenation(m, x):
    x = m.first(x).relu()
    return m.head(F.relu(m.narrow(torch.cat([x, torch.relu(m.conv(x))], dim=1))))


def pooled_by_its_own_size(m, x):
    x = F.relu(m.first(x))
    return F.avg_pool2d(x, x.shape[3]).squeeze(-1).flatten(1)


WIRINGS = {
    "residual": residual,
    "in place": in_place_statements,
    "concatenation": concatenation,
    "size": pooled_by_its_own_size,
    "shared weights": lambda m, x: m.head(m.relu(m.conv(m.relu(m.conv(m.relu(m.first(x))))))),
    "norm after relu": lambda m, x: m.head(m.conv(m.norm(F.relu(m.first(x))))),
    "groups": lambda m, x: m.head(F.relu(m.grouped(F.relu(m.first(x))))),
    "pool before relu": lambda m, x: m.head(F.relu(F.max_pool2d(m.first(x), 3, 1, 1))),
    "adaptive max": lambda m, x: torch.flatten(F.adaptive_max_pool2d(F.relu(m.first(x)), 2), 1),
    "mean": lambda m, x: F.relu(m.first(x)).mean((2, 3)),
    "normalises": lambda m, x: m.head(F.relu(1 - m.first((x - m.mean) / 0.5))),
    "clipped": lambda m, x: m.head(F.relu6(m.first(x) * 12)),
    "functional": lambda m, x: m.head(F.dropout(F.relu(F.conv2d(x, m.first.weight, padding=1)), 0.5, m.training)),
    "log softmax": lambda m, x: F.log_softmax(m.head(F.relu(m.first(x))), dim=1),
}


class Tokens(nn.Module):
    """Patches as tokens [N, 5, 8], with a class token and position embeddings."""

    def __init__(self, block):
        super().__init__()
        self.block, self.patches, self.head = block, nn.Conv2d(3, 8, 4, 4), nn.Linear(8, 3)
        self.qkv, self.norm = nn.Linear(8, 24), nn.LayerNorm(8)
        self.token, self.positions, self.scale = (nn.Parameter(torch.randn(s)) for s in ((1, 1, 8), (5, 8), (8,)))
        self.encoder = nn.TransformerEncoderLayer(8, 2, 16, activation="gelu", batch_first=True)

    def forward(self, x):
        x = torch.cat([self.token.expand(len(x), -1, -1), self.patches(x).flatten(2).transpose(1, 2)], 1)
        x = x + self.positions
        return self.head(self.norm(x + self.scale * self.block(self, x))[:, ::4].sum(1))

    def heads(self, x):
        return self.qkv(self.norm(x)).reshape(len(x), -1, 3, 2, 4).permute(2, 0, 3, 1, 4)


def by_matrix_products(m, x):
    qkv = m.heads(x)
    return ((qkv[0] @ qkv[1].transpose(-2, -1) * 0.5).softmax(-1) @ qkv[2]).transpose(1, 2).flatten(2)


def fused_attention(**options):
    return lambda m, x: F.scaled_dot_product_attention(*m.heads(x).unbind(0), **options).transpose(1, 2).flatten(2)


def written_out_norm(m, x):
    centred = x - x.mean(1, keepdim=True)
    return centred / torch.sqrt(centred.pow(2).mean(1, keepdim=True) + 1) + x * (x.var(1, keepdim=True) + 1).rsqrt()


BLOCKS = {
    "matrix products": by_matrix_products,
    "fused attention": fused_attention(),
    "causal attention": fused_attention(is_causal=True),
    "masked attention": fused_attention(attn_mask=torch.eye(5) == 0),
    "torch's layer": lambda m, x: m.encoder(x),
    "written-out norm": written_out_norm,
    "group norm": lambda m, x: F.group_norm(x.mT, 2).mT,
    "other norms": lambda m, x: F.instance_norm(x.mT).mT + F.rms_norm(x, [8]) + F.normalize(x, dim=1),
}
