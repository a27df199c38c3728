"""Tiny models, laid out as the hub has them."""

import json

import safetensors.numpy

from cosda_jax.models.spec import NetworkSpec
from tests.helpers import random_arrays, torch_named

RESNET = NetworkSpec("resnet", "aspp", "torchvision", blocks=(1, 1, 1, 1), width=2)
TIMM_CONFIG = {
    "architecture": "resnet50",
    "model_args": {"layers": [1, 1, 1, 1]},
    "pretrained_cfg": {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]},
}


def backbone_tensors(spec=RESNET, seed=0):
    tensors = torch_named(spec, random_arrays(spec, seed))
    return {n: t for n, t in tensors.items() if not n.startswith(("layer5.", "score_", "upscore"))}


def write_model(folder, tensors=None, config=TIMM_CONFIG, shards=1):
    tensors = tensors or backbone_tensors()
    folder.mkdir(parents=True, exist_ok=True)
    if config:
        (folder / "config.json").write_text(json.dumps(config))
    files = [f"model-{n + 1:05d}-of-{shards:05d}.safetensors" for n in range(shards)]
    files = files if shards > 1 else ["model.safetensors"]
    places = {name: files[index % shards] for index, name in enumerate(tensors)}
    for file in files:
        own = {name: tensor for name, tensor in tensors.items() if places[name] == file}
        safetensors.numpy.save_file(own, folder / file)
    if shards > 1:
        (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))
    return folder
