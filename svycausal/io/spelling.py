"""One spelling for texts that print alike, so that they are one level."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from svycausal.io.labels import Contents

_ODD_SPACE = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")


def plain_spelling(text: str) -> str:
    """Return the text as a keyboard types it: accents composed, plain spaces, and no padding."""
    composed = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return _ODD_SPACE.sub(" ", composed).strip(" ")


def respelt(contents: Contents, exact: Collection[str], is_trimmed: bool) -> Contents:
    """Respell the value labels, and the text of every column but the `exact` ones.

    `is_trimmed` says that the reader has removed the padding, which saves looking for it.
    """
    frame = contents.frame
    for name, dtype in frame.dtypes.items():
        if dtype.kind == "O" and name not in exact:
            column = frame[name]
            if isinstance(dtype, pd.CategoricalDtype):
                if changes := _changes(dtype.categories.to_series(), is_trimmed):
                    levels = dict.fromkeys(changes.get(each, each) for each in dtype.categories)
                    texts = column.astype(object).replace(changes)
                    frame[name] = pd.Categorical(texts, list(levels), dtype.ordered)
            elif changes := _changes(column, is_trimmed):
                frame[name] = column.mask(column.isin(list(changes)), column.map(changes))
    value_labels = {
        name: {
            plain_spelling(code) if isinstance(code, str) else code: plain_spelling(str(label))
            for code, label in labels.items()
        }
        for name, labels in contents.value_labels.items()
    }
    return replace(contents, value_labels=value_labels)


def _changes(column: pd.Series, is_trimmed: bool) -> dict[str, str]:
    """Return the plain spelling of each distinct text that has another."""
    try:
        texts = pa.array(column, pa.large_string(), from_pandas=True)
    except pa.ArrowException:  # such as times of day
        return {}
    if is_trimmed and _is_ascii(texts):
        return {}
    may_change = pc.invert(pc.string_is_ascii(texts))
    if not is_trimmed:
        may_change = pc.or_(may_change, pc.not_equal(texts, pc.ascii_trim(texts, " ")))
    candidates = pc.unique(texts.filter(may_change)).to_pylist()
    spellings = {text: plain_spelling(text) for text in candidates}
    return {text: plain for text, plain in spellings.items() if plain != text}


def _is_ascii(texts: pa.Array | pa.ChunkedArray) -> bool:
    """Look at the bytes of all the texts at once, which is far quicker than at each text."""
    buffers = (chunk.buffers()[2] for chunk in getattr(texts, "chunks", [texts]))
    return all(np.frombuffer(each, np.uint8).max(initial=0) < 128 for each in buffers if each)
