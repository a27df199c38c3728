"""Defines DINOv2's vision transformers, with or without register tokens."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from cosda_jax.kernels.attention import self_attention
from cosda_jax.kernels.resampling import resample
from cosda_jax.kernels.scheduling import materialized
from cosda_jax.models.backbones.base import Backbone, Maps, Style, Tensors, depth_from, width_of
from cosda_jax.models.layers import Conv, LayerNorm, Linear, declare, gelu, normalize, run_block
from cosda_jax.models.resize import bicubic_matrix
from cosda_jax.models.spec import Mode, NetworkSpec
from cosda_jax.settings import BACKBONE_STAGES, ModelSettings

_PATCH, _HEAD_WIDTH = 14, 64
_SIZES = {"small": (384, 12), "base": (768, 12), "large": (1024, 24)}  # width and depth
_GIANT = "DINOv2's giant model, whose blocks are gated"


class Attention(nnx.Module):
    def __init__(self, width: int) -> None:
        self.qkv, self.proj = Linear(width, 3 * width), Linear(width, width)
        self.heads = max(width // _HEAD_WIDTH, 1)

    def __call__(self, x: Array) -> Array:
        n, tokens, _ = x.shape
        qkv = self.qkv(x).reshape(n, tokens, 3, self.heads, -1)
        return self.proj(self_attention(*jnp.unstack(qkv, axis=2)).reshape(x.shape))


class Mlp(nnx.Module):
    def __init__(self, width: int) -> None:
        self.fc1, self.fc2 = Linear(width, 4 * width), Linear(4 * width, width)

    def __call__(self, x: Array) -> Array:
        return self.fc2(gelu(self.fc1(x)))


class LayerScale(nnx.Module):
    def __init__(self, width: int) -> None:
        self.gamma = declare(nnx.Param, (width,), mean=1)

    def __call__(self, x: Array) -> Array:
        return x * self.gamma[...]


class Block(nnx.Module):
    def __init__(self, width: int) -> None:
        self.norm1, self.attn, self.ls1 = LayerNorm(width), Attention(width), LayerScale(width)
        self.norm2, self.mlp, self.ls2 = LayerNorm(width), Mlp(width), LayerScale(width)

    def __call__(self, x: Array, mode: Mode) -> Array:
        """The residual stream stays float32: bfloat16 would round small updates away."""
        x = materialized(x + self.ls1(self.attn(self.norm1(x).astype(mode.dtype))))
        return materialized(x + self.ls2(self.mlp(self.norm2(x).astype(mode.dtype))))


class PatchEmbedding(nnx.Module):
    def __init__(self, channels: int, width: int) -> None:
        self.proj = Conv(channels, width, _PATCH, stride=_PATCH, padding=0, bias=True, std=0.02)

    def __call__(self, x: Array) -> Array:
        """Patches do not overlap, so this convolution is one matrix product."""
        n, rows, columns = x.shape[0], x.shape[1] // _PATCH, x.shape[2] // _PATCH
        patches = x.reshape(n, rows, _PATCH, columns, -1).swapaxes(2, 3)
        kernel = self.proj.weight[...].astype(x.dtype)
        patches = patches.reshape(n, rows, columns, -1)
        return self.proj.add_bias(patches @ kernel.reshape(-1, kernel.shape[-1]))


class DINOv2(Backbone):
    title = "DINOv2"
    styles = ("meta", "huggingface", "timm")  # which differ in how they resize the positions
    first_kernels = ("patch_embed.proj.weight", "embeddings.patch_embeddings.projection.weight")
    renamings: ClassVar = {  # of Hugging Face's and timm's names
        r"^embeddings\.patch_embeddings\.projection": "patch_embed.proj",
        r"^embeddings\.position_embeddings": "pos_embed",
        r"^embeddings\.": "",
        r"^encoder\.layer\.|^blocks\.\d+\.(?=\d)": "blocks.",
        r"attention\.(?:attention\.query|q_proj)\.(\w+)": r"attn.qkv.\1#0",
        r"attention\.(?:attention\.key|k_proj)\.(\w+)": r"attn.qkv.\1#1",
        r"attention\.(?:attention\.value|v_proj)\.(\w+)": r"attn.qkv.\1#2",
        r"attention\.(?:output\.dense|o_proj)": "attn.proj",
        r"layer_scale(\d)\.lambda1": r"ls\1.gamma",
        r"^layernorm\.": "norm.",
        r"^reg_token$": "register_tokens",
    }
    relatives: ClassVar = {
        r"storage_tokens|rope_embed|blocks\.0\.gamma_1$|embeddings\.patch_embeddings\.weight$": (
            "DINOv3 or another transformer with rotary or relative positions"
        ),
        r"mlp\.(w12|weights_in|gate_proj)\.": _GIANT,
    }
    inner_tensors = (r"norm_pre|pre_norm|ln_pre|rope|rel_pos|pos_|patch_|\w*_tokens?$",)
    architectures: ClassVar = {
        r"timm/vit_(small|base|large)_patch14(_reg4)?_dinov2": "timm",
        r"transformers/dinov2(_with_registers)?": "huggingface",
    }
    fixed_options: ClassVar = {
        "hidden_act": "gelu",
        "layer_norm_eps": 1e-6,
        "use_swiglu_ffn": False,
    }
    cells = "centred"
    usual_head = "vfm"
    has_statistics = False
    has_tokens = True
    patch = _PATCH

    def __init__(self, spec: NetworkSpec, *, dilated: bool) -> None:
        width, self.style, self.grid = spec.width, spec.style, spec.position_grid
        self.normalization = spec.normalization
        self.patch_embed = PatchEmbedding(spec.backbone_channels, width)
        self.cls_token = declare(nnx.Param, (1, 1, width), std=0.02)
        self.mask_token = declare(nnx.Param, (1, width))
        self.pos_embed = declare(nnx.Param, (1, 1 + self.grid**2, width), std=0.02)
        registers = (1, spec.registers, width)
        self.register_tokens = declare(nnx.Param, registers, std=0.02) if spec.registers else None
        self.blocks = nnx.List([Block(width) for _ in range(spec.blocks[0])])
        self.norm = LayerNorm(width)
        self.channels = {_PATCH: width}

    def __call__(self, images: Array, mode: Mode) -> Maps:
        return {_PATCH: self._tokens_after((len(self.blocks),), images, mode)[0]}

    def two_depths(self, images: Array, mode: Mode) -> Array:
        depths = -(-2 * len(self.blocks) // 3), len(self.blocks)
        return jnp.concatenate(self._tokens_after(depths, images, mode), -1)

    def _tokens_after(self, depths: tuple[int, ...], images: Array, mode: Mode) -> list[Array]:
        pixels = normalize(images, "torchvision", self.normalization)
        patches = self.patch_embed(pixels.astype(mode.dtype))
        n, rows, columns, width = patches.shape
        if mode.mask_share and mode.dropout_key is not None:
            masked = jax.random.bernoulli(mode.dropout_key, mode.mask_share, (n, rows, columns, 1))
            patches = jnp.where(masked, self.mask_token[...], patches)
        patches += self._positions(rows, columns)
        first = [self.cls_token[...] + self.pos_embed[:, :1]]
        first += [] if self.register_tokens is None else [self.register_tokens[...]]
        x = jnp.concatenate([*(t.repeat(n, 0) for t in first), patches.reshape(n, -1, width)], 1)
        found = []
        for depth, block in enumerate(self.blocks, 1):
            x = run_block(block, x, mode)
            if depth in depths:
                tokens = self.norm(x[:, -rows * columns :]).astype(mode.dtype)
                found += [tokens.reshape(patches.shape)] * depths.count(depth)
        return found

    def _positions(self, rows: int, columns: int) -> Array:
        """Resize the position embeddings to this grid of patches, as the weights' library does."""
        grid = self.pos_embed[0, 1:].reshape(self.grid, self.grid, -1)
        if rows == columns == self.grid:
            return grid
        antialias = self.register_tokens is not None or self.style == "timm"
        offset = 0.1 if self.style == "meta" and not antialias else 0
        down, across = (bicubic_matrix(self.grid, n, offset, antialias) for n in (rows, columns))
        return resample(grid[None], down, across)[0]

    def by_stage(self) -> list[list[Any]]:
        """The embedding is the first stage, and each quarter of the blocks is another."""
        tokens = self.cls_token, self.mask_token, self.pos_embed, self.register_tokens
        quarters = np.array_split(range(len(self.blocks)), BACKBONE_STAGES - 1)
        return [
            [self.patch_embed, *(token for token in tokens if token is not None)],
            *([self.blocks[int(index)] for index in quarter] for quarter in quarters),
        ]

    @classmethod
    def sized(cls, spec: NetworkSpec, model: ModelSettings) -> NetworkSpec:
        width, depth = _SIZES.get(model.size, _SIZES["small"])
        return replace(spec, width=width, blocks=(depth,))

    @classmethod
    def size_settings(cls, spec: NetworkSpec, model: ModelSettings) -> dict[str, Any]:
        return {} if model.size == "auto" else {"size": _size_of(spec) or "auto"}

    @classmethod
    def describe(cls, spec: NetworkSpec) -> str:
        size = _size_of(spec) or f"of width {spec.width} (taken as heads of {_HEAD_WIDTH})"
        return f"DINOv2 {size}{' with registers' if spec.registers else ''}"

    @classmethod
    def standardized(cls, tensors: Tensors) -> Tensors:
        width = width_of(tensors, "patch_embed.proj.weight", 1)
        tensors = {"mask_token": np.zeros((1, width), np.float32)} | tensors
        positions = tensors.get("pos_embed", np.zeros(0))
        if positions.ndim == 3 and math.sqrt(positions.shape[1]).is_integer():
            # With registers, timm has added the class position into its token.
            tensors["pos_embed"] = np.concatenate([0 * positions[:, :1], positions], 1)
        return tensors

    @classmethod
    def measured(cls, spec: NetworkSpec, tensors: Tensors) -> NetworkSpec:
        def rows(name: str) -> int:
            return tensors[name].shape[1] if name in tensors and tensors[name].ndim == 3 else 0

        width = width_of(tensors, "patch_embed.proj.weight", 1)
        is_scaled = any(name.endswith(".ls1.gamma") for name in tensors)
        if tensors["patch_embed.proj.weight"].shape[2:] != (_PATCH,) * 2 or not is_scaled:
            raise ValueError("a transformer, but without DINOv2's patches of 14 and layer scales")
        if width > _SIZES["large"][0]:
            raise ValueError(_GIANT)
        depth = 1 + max(int(m[1]) for n in tensors if (m := re.match(r"blocks\.(\d{1,2})\.", n)))
        # A standard network that lost its last blocks must not pass as a shallower one.
        standard = dict(_SIZES.values()).get(width, 0)
        return replace(
            spec,
            width=width,
            blocks=(standard if standard / 2 < depth < standard else depth,),
            registers=rows("register_tokens"),
            position_grid=math.isqrt(rows("pos_embed")) or spec.position_grid,
        )

    @classmethod
    def configured(cls, spec: NetworkSpec, name: str, options: Mapping[str, Any]) -> NetworkSpec:
        # transformers' defaults are the base model's.
        width, depth = next((_SIZES[size] for size in _SIZES if size in name), _SIZES["base"])
        heads = options.get("num_attention_heads", options.get("num_heads", width // _HEAD_WIDTH))
        if heads != (ours := max(spec.width // _HEAD_WIDTH, 1)):
            raise ValueError(f"gives {heads} attention heads, and DINOv2 has {ours} at that width")
        depth = options.get("num_hidden_layers", options.get("depth", depth))
        return replace(spec, blocks=(depth_from(depth),))

    @classmethod
    def style_by_names(cls, path: Path, prefix: str, names: Sequence[str]) -> Style | None:
        if "embeddings.cls_token" in names:
            return Style("huggingface", "it has Hugging Face's names")
        if "mask_token" in names:
            return Style("meta", "it has Meta's names")
        return Style("timm", "it has timm's names, which are Meta's without the mask token")

    @classmethod
    def export_remarks(cls, spec: NetworkSpec) -> list[str]:
        if spec.style == "meta" or spec.registers:
            return []
        antialias = " and interpolate_antialias=True" * (spec.style == "timm")
        return [
            f"Meta's DINOv2 code must be built with interpolate_offset=0.0{antialias}, or it "
            "resizes the position embeddings to your images slightly differently than in training"
        ]


def _size_of(spec: NetworkSpec) -> str:
    return next((name for name, size in _SIZES.items() if size == (spec.width, *spec.blocks)), "")
