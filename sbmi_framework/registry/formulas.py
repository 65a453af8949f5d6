"""A recursive descent parser for formulas: `family(block + block(options) + ...)`. The text is never evaluated."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

from ..errors import InputError, make_unknown_name_error
from ..models.block import Block, Common
from ..models.formula import Formula
from ..models.parameters import UNIT_SCALE
from ..models.terms import BlockError
from .discovery import call_factory, get_registry, get_signature
from .specs import parse_value

_TOKEN = re.compile(
    r"""(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<word>\w[\w.]*(?:-[^\W\d]\w*)*)
      | (?P<quoted>"[^"]*"|'[^']*')
      | (?P<punctuation>\S)""",
    re.VERBOSE,
)
_FORMULA_OPTION_NAMES = ("irregular", "series")
_MAX_FORMULA_LENGTH = 10_000
_ERROR_CONTEXT_WIDTH = 50


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


_Options = dict[str, tuple[_Token, Any]]
"""Keyword arguments by name, each as (the token to mark in an error, the value)."""


def is_formula(text: str) -> bool:
    """Return whether `text` is anything other than the name of one installed model with its settings."""
    leading_name = text.partition("(")[0].strip()
    return leading_name not in get_registry().entries["model"] or bool(re.search(r"\)\s*\+\s*[^\W\d]", text))


def parse_formula(text: str, settings: Mapping[str, Any]) -> Formula:
    """Parse a formula. `settings` are formula-level options, or options of its block if it has only one."""
    if len(text) > _MAX_FORMULA_LENGTH:
        raise InputError(f"A formula may have at most {_MAX_FORMULA_LENGTH:,} characters; this one has {len(text):,}.")
    return _Parser(text, settings).parse_formula()


class _Parser:
    """The parser's state: the tokens, and the `position` of the current one."""

    def __init__(self, text: str, settings: Mapping[str, Any]) -> None:
        self.text = re.sub(r"\s", " ", text)
        self.settings = dict(settings)
        self.position = 0
        self.formula_options: dict[str, Any] = {}
        """The formula-level options in the text."""
        tokens = [_Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(self.text)]
        self.tokens = [*tokens, _Token("end", "", len(self.text.rstrip()))]

    @property
    def current_token(self) -> _Token:
        return self.tokens[self.position]

    def parse_formula(self) -> Formula:
        name_token = self.consume_token() if self.starts_with_family() else None
        if name_token:
            self.expect("(", f"A family must enclose blocks, as in {name_token.text}(level).")
        terms = self.parse_sum(inside_common=False)
        family = "normal"
        if name_token:
            arguments, options = self.parse_trailing_arguments(name_token)
            family = self.build_component("family", name_token, arguments, options, accepts_formula_options=True)
        if self.current_token.kind != "end":
            self.fail(
                self.current_token,
                "A family must enclose the entire sum." if name_token else "Expected + and another block.",
            )
        try:
            formula = Formula([block for _, block in terms], family, **(self.formula_options | self.settings))
            # Trigger the errors of incompatible blocks here, where they can be located in the text.
            _ = formula.parameters, formula.with_defaults(UNIT_SCALE)
        except BlockError as error:
            name_token = terms[error.position][0]
            # These errors begin with the name of the invalid option, if there is one.
            option_tokens = (
                token
                for token in self.tokens
                if token.start > name_token.start and token.text == error.reason.split()[0]
            )
            self.fail(next(option_tokens, name_token), str(error))
        return formula

    def parse_sum(self, *, inside_common: bool) -> list[tuple[_Token, Block]]:
        terms = [(self.current_token, self.parse_block(inside_common))]
        while self.accept("+"):
            terms.append((self.current_token, self.parse_block(inside_common)))
        return terms

    def starts_with_family(self) -> bool:
        """Return whether the first token names a family.

        A block may share a family's name, as in beta(market). Only a family has a block as its first argument.
        """
        block_entries = get_registry().entries["block"]
        first_text, *following_texts = [token.text for token in self.tokens[:3]]
        return first_text in get_registry().entries["family"] and (
            first_text not in block_entries or following_texts[-1] in block_entries
        )

    def parse_trailing_arguments(self, name_token: _Token) -> tuple[list[Any], _Options]:
        """Parse the arguments that follow the sum in `family(sum, ...)` or `common(sum, ...)`."""
        if not self.accept(",") and self.current_token.text != ")":
            self.fail(self.current_token, f"Expected + and another block, or the ) that closes {name_token.text}(.")
        return self.parse_arguments()

    def parse_block(self, inside_common: bool) -> Block:
        is_sum = inside_common or any(token.text == "+" for token in self.tokens)
        is_only_term = self.position == 0 and not is_sum
        name_token = self.consume_token()
        if name_token.kind != "word":
            self.fail(name_token, "Expected a block, such as level or seasonal(12).")
        if name_token.text not in get_registry().entries["block"]:
            self.fail_unknown_block(name_token, is_only_term)
        factory = get_registry().find("block", name_token.text).factory
        if factory is Common:
            if inside_common:
                self.fail(
                    name_token,
                    "common(...) cannot be nested. Add the common blocks with +, and distinguish them with name=.",
                )
            self.expect("(", "common must enclose the blocks that the series share, as in common(level).")
            blocks = [block for _, block in self.parse_sum(inside_common=True)]
            arguments, options = self.parse_trailing_arguments(name_token)
            arguments = [blocks, *arguments]
        else:
            arguments, options = self.parse_arguments() if self.accept("(") else ([], {})
        if is_sum and (block_settings := [name for name in self.settings if name not in _FORMULA_OPTION_NAMES]):
            advice = f"Put other options in their block's parentheses, as in ({block_settings[0]}=...)."
            self.fail(name_token, f"A sum accepts only the settings irregular and series. {advice}")
        if not is_sum:
            options |= {name: (name_token, value) for name, value in self.settings.items()}
            self.settings = {}
        block: Block = self.build_component("block", name_token, arguments, options, accepts_formula_options=not is_sum)
        return block

    def build_component(
        self, kind: str, name_token: _Token, arguments: list[Any], options: _Options, *, accepts_formula_options: bool
    ) -> Any:
        """Build a block or a family. With `accepts_formula_options`, `options` may include formula-level options."""
        option_values = {name: value for name, (_, value) in options.items()}
        factory = get_registry().find(kind, name_token.text).factory
        formula_option_names = [name for name in _FORMULA_OPTION_NAMES if name in option_values]
        if accepts_formula_options and formula_option_names:
            self.formula_options |= {
                name: option_values.pop(name)
                for name in formula_option_names
                if name not in get_signature(factory).parameters
            }
        elif "irregular" in option_values and "irregular" not in get_signature(factory).parameters:
            advice = "write normal(a + b, irregular=true), or pass the model setting irregular=true"
            self.fail(options["irregular"][0], f"irregular is a setting of the whole formula: {advice}.")
        try:
            return get_registry().create(kind, call_factory(name_token.text, factory, tuple(arguments), option_values))
        except InputError as error:
            # In these errors the name of the invalid option follows a colon, bare or in quotes.
            option_tokens = (token for name, (token, _) in options.items() if re.search(rf": '?{name}\b", str(error)))
            self.fail(next(option_tokens, name_token), str(error))

    def fail_unknown_block(self, name_token: _Token, is_only_term: bool) -> NoReturn:
        entries = get_registry().entries
        if name_token.text in entries["family"]:
            self.fail(name_token, f"A family must enclose the entire sum, once: {name_token.text}(a + b).")
        if name_token.text in entries["model"]:
            self.fail(
                name_token,
                f"{name_token.text} is a complete model, not a block. Blocks: {', '.join(entries['block'])}.",
            )
        valid_names = [*entries["block"], *entries["family"]] if name_token is self.tokens[0] else [*entries["block"]]
        if is_only_term:
            raise get_registry().add_plugin_notes(
                make_unknown_name_error("model", name_token.text, [*entries["model"], *valid_names])
            )
        self.fail(
            name_token,
            str(get_registry().add_plugin_notes(make_unknown_name_error("block", name_token.text, valid_names))),
        )

    def parse_arguments(self) -> tuple[list[Any], _Options]:
        """Parse positional and keyword arguments, up to and including the closing parenthesis."""
        arguments: list[Any] = []
        options: _Options = {}
        while not self.accept(")"):
            first_token = self.current_token
            if first_token.kind == "word" and self.tokens[self.position + 1].text == "=":
                if first_token.text in options:
                    self.fail(first_token, f"{first_token.text} is given twice.")
                self.position += 2
                options[first_token.text] = first_token, self.parse_argument_value()
            else:
                arguments.append(self.parse_argument_value())
                if options:
                    self.fail(first_token, "Positional arguments must come before keyword arguments.")
            if self.current_token.text != ")":
                self.expect(",", "Expected a comma or ).")
        return arguments, options

    def parse_argument_value(self) -> Any:
        """Parse a number, a word, a quoted string, or a flat list of these."""
        if not (closing := {"[": "]", "(": ")"}.get(self.current_token.text)):
            return self.parse_scalar()
        self.consume_token()
        items = []
        while not self.accept(closing):
            items.append(self.parse_scalar())
            if self.current_token.text != closing:
                self.expect(",", f"Expected a comma or {closing}.")
        return tuple(items)

    def parse_scalar(self) -> Any:
        token = self.consume_token()
        if token.kind == "quoted":
            return token.text[1:-1]
        if token.kind not in ("number", "word"):
            self.fail(token, "Expected a number, a word or ).")
        return parse_value(token.text)

    def consume_token(self) -> _Token:
        token = self.current_token
        if token.kind != "end":
            self.position += 1
        return token

    def accept(self, punctuation: str) -> bool:
        """Consume the current token if it is `punctuation`, and return whether it was."""
        is_match = self.current_token.text == punctuation
        if is_match:
            self.position += 1
        return is_match

    def expect(self, punctuation: str, message: str) -> None:
        if not self.accept(punctuation):
            self.fail(self.current_token, message)

    def fail(self, token: _Token, message: str) -> NoReturn:
        """Raise an `InputError` that shows the text around `token`, with carets under it."""
        excerpt_start = max(token.start - _ERROR_CONTEXT_WIDTH, 0)
        excerpt = self.text[excerpt_start : token.start + _ERROR_CONTEXT_WIDTH]
        pointer = " " * (token.start - excerpt_start) + "^" * min(max(len(token.text), 1), _ERROR_CONTEXT_WIDTH)
        raise InputError(
            f"Cannot use the formula, at character {token.start + 1}:\n  {excerpt}\n  {pointer}\n{message}"
        )
