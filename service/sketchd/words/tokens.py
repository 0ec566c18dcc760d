"""What counts as a word."""

import unicodedata
from dataclasses import dataclass

import regex

# Zero-width non-joiner and joiner, and the Mongolian vowel separator: they shape the letters of one word.
_JOINERS = "\u200c\u200d\u180e"
# An apostrophe, Catalan's middle dot, and Hebrew's geresh and gershayim.
_INNER_PUNCTUATION = "'·׳״"
_LETTERS = rf"\p{{L}}\p{{M}}\p{{Nd}}\p{{Nl}}{_JOINERS}"
# It needs a letter: b12 and 3d are words, and 42 is not.
_WORD = regex.compile(
    rf"(?<!\p{{Nd}})\p{{Nd}}*+[\p{{L}}\p{{Nl}}][{_LETTERS}]*+(?:[{_INNER_PUNCTUATION}]\p{{L}}[{_LETTERS}]*+)*+"
)
# Soft hyphens, word joiners and stray byte-order marks are not seen, and belong to no spelling.
_INVISIBLE = "\xad\u2060\ufeff"
# For each group of scripts, a mean length that its words do not reach. The last is for any other.
_UNSPACED = (
    (regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}]"), 3.5),
    (regex.compile(r"[\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"), 12),
    (regex.compile(""), 30),
)


@dataclass(frozen=True)
class Tokenizer:
    is_tokenized: bool = False
    """Whether all that stands between spaces is a word."""
    keeps_case: bool = False

    def words(self, text: str) -> list[str]:
        pieces = self.normalized(text).split()
        if self.is_tokenized:
            return pieces
        # Most pieces are plain words, for which the pattern would double the time.
        return [word for piece in pieces for word in ((piece,) if piece.isalpha() else _WORD.findall(piece))]

    def normalized(self, text: str) -> str:
        text = unicodedata.normalize("NFC", text)
        if not self.is_tokenized:
            text = text.replace("’", "'")
            for character in _INVISIBLE:
                text = text.replace(character, "")
        # Python would lower İ to an i and a second dot, which is no word's usual spelling.
        return text if self.keeps_case else unicodedata.normalize("NFC", text.replace("İ", "i").lower())


def unspaced_share(words: list[str]) -> float:
    """The share of the letters that lie in scripts whose "words" are too long to be any."""
    lengths: list[list[int]] = [[] for _ in _UNSPACED]
    for word in words:
        group = next(at for at, (script, _) in enumerate(_UNSPACED) if script.match(word))
        lengths[group].append(len(word))
    letters = [
        sum(found) for found, (_, most) in zip(lengths, _UNSPACED, strict=True) if sum(found) > most * len(found)
    ]
    return sum(letters) / max(sum(map(sum, lengths)), 1)
