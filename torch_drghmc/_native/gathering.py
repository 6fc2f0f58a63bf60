"""Bring a scattered value into one buffer, with as little copying as its addresses allow."""

from __future__ import annotations

import numpy as np
import torch

from .values import OFFSET_BITS, Emitter, Value


def gathered(builder: Emitter, value: Value) -> Value:
    if not value.size:
        return builder.empty(value.shape, value.dtype)
    addresses = value.addresses.numpy()
    addresses = addresses[(*(slice(None if s else 1) for s in addresses.strides), ...)]
    numbers, offsets = addresses >> OFFSET_BITS, addresses & (2**OFFSET_BITS - 1)

    def whole(number: int) -> Value:
        buffer = builder.buffers[number]
        return Value(builder, value.dtype, (buffer.size,), buffer, 0, (1,))

    if (numbers == numbers.flat[0]).all():
        return _picked(whole(numbers.flat[0]), offsets).expand(value.shape)

    result = builder.empty(addresses.shape, value.dtype)
    numbers, offsets = numbers.ravel(), offsets.ravel()
    order = numbers.argsort(kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        source, sources = whole(numbers[places[0]]), offsets[places]
        shape = _rows(places, sources)
        places, sources = places.reshape(shape), sources.reshape(shape)
        target = _as_view(result, places)
        if target is None:
            builder.put(result, torch.from_numpy(places), _picked(source, sources), False)
        else:
            builder.emit("copy", target, _picked(source, sources))
    return result.expand(value.shape)


def _picked(source: Value, offsets: np.ndarray) -> Value:
    view = _as_view(source, offsets)
    return source.builder.take(source, torch.from_numpy(offsets)) if view is None else view


def _as_view(source: Value, offsets: np.ndarray) -> Value | None:
    """If the offsets are evenly spaced along every dimension."""
    first, strides = int(offsets.flat[0]), []
    for dim, count in enumerate(offsets.shape):
        strides.append(0)
        if count > 1:
            gaps = np.diff(offsets, axis=dim)
            strides[-1] = int(gaps.flat[0])
            if (gaps != strides[-1]).any():
                return None
    return source.strided(offsets.shape, strides, first)


def _rows(places: np.ndarray, sources: np.ndarray) -> tuple[int, ...]:
    """A shape in which both lists may be evenly spaced."""
    if len(places) > 2:
        bends = np.flatnonzero(np.diff(places, 2) | np.diff(sources, 2))
        if len(bends) and len(places) % (bends[0] + 2) == 0:
            return (-1, int(bends[0]) + 2)
    return (-1,)
