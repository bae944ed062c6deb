"""Counting the words of each cluster's texts, and finding those that tell it from the rest."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkproto.core.arrays import Array

_MOST_CELLS = 500_000  #: words × clusters in a count; the rarest words make room
_LONGEST = 40  #: characters in a word
_FALSE_WORDS = 0.05  #: the chance that any word passes, where the texts say nothing
_MOST_TELLING = 5  #: words for a cluster
_LEAST_LIFT = 1.5  #: With many texts, a word that is barely commoner would pass the test.


@dataclass(frozen=True)
class WordCount:
    """In how many of each cluster's texts a word occurs."""

    words: Array  #: (m,) ascending
    counts: Array  #: (m, k)
    texts: Array  #: (k,) that have a word

    @classmethod
    def of(cls, texts: pa.Array, labels: Array, k: int) -> WordCount:
        parts = pc.split_pattern_regex(pc.utf8_lower(texts), r"[^\pL\pM\pN'’]+")
        words = pc.utf8_trim(pc.list_flatten(parts), "'’")
        is_word = pc.match_substring_regex(words, rf"^\pL.{{1,{_LONGEST - 1}}}$")
        found, rows = words.filter(is_word).dictionary_encode(), pc.list_parent_indices(parts)
        vocabulary = np.array(found.dictionary.to_pylist(), dtype=object)
        pairs = np.asarray(rows.filter(is_word)) * len(vocabulary) + np.asarray(found.indices)
        row, word = np.divmod(np.unique(pairs), max(len(vocabulary), 1))
        counts = np.bincount(word * k + labels[row], minlength=len(vocabulary) * k).reshape(-1, k)
        return cls._joined(vocabulary, counts, np.bincount(labels[np.unique(row)], minlength=k))

    def __add__(self, other: WordCount) -> WordCount:
        words, counts = np.append(self.words, other.words), np.vstack([self.counts, other.counts])
        return self._joined(words, counts, self.texts + other.texts)

    @classmethod
    def _joined(cls, words: Array, counts: Array, texts: Array) -> WordCount:
        words, places = np.unique(words, return_inverse=True)
        sums = np.zeros((len(words), len(texts)))
        np.add.at(sums, places, counts)
        # By its share of a cluster, so that a small cluster's words stay too.
        order = np.argsort(-(sums / np.maximum(texts, 1)).max(axis=1), kind="stable")
        kept = np.sort(order[: _MOST_CELLS // len(texts)])
        return cls(words[kept], sums[kept], texts)

    def telling(self, fewest: int = 0) -> list[list[str]]:
        """For each cluster, the words that are clearly commoner in it, by a G-test, best first.

        A word has to be in at least the `fewest` of its texts.
        """
        from scipy.special import chdtri, rel_entr  # slow to import

        anywhere, others = self.counts.sum(axis=1, keepdims=True), self.texts.sum() - self.texts
        pooled, scores = anywhere / max(self.texts.sum(), 1), np.zeros(self.counts.shape)
        for count, texts in ((self.counts, self.texts), (anywhere - self.counts, others)):
            scores += rel_entr(count, texts * pooled) + rel_entr(
                texts - count, texts * (1 - pooled)
            )
        is_commoner = self.counts * others > _LEAST_LIFT * (anywhere - self.counts) * self.texts
        passes = is_commoner & (2 * scores > chdtri(1, _FALSE_WORDS / max(scores.size, 1)))
        passes &= self.counts >= fewest
        best = np.argsort(-np.where(passes, scores, 0.0), axis=0, kind="stable")[:_MOST_TELLING]
        return [self.words[own[passes[own, at]]].tolist() for at, own in enumerate(best.T)]


def count_words(k: int, batches: Iterable[pa.RecordBatch]) -> WordCount:
    """From batches of two columns: a cluster's place, which may be null, and a text."""
    total = WordCount(np.empty(0, dtype=object), np.zeros((0, k)), np.zeros(k))
    for batch in batches:
        labels, texts = batch.filter(batch.column(0).is_valid()).columns
        total += WordCount.of(texts.cast(pa.string()), np.asarray(labels, dtype=np.intp), k)
    return total
