"""The component registry: plugin discovery, isolation of plugins that fail to load, and construction by name."""

import annotationlib
import functools
import inspect
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

import attrs
import pluggy

from .. import contracts
from ..errors import InputError, SbmiWarning, make_unknown_name_error
from ..models.block import Block, Common
from ..models.family import ResolvedFamily
from ..models.formula import Formula
from . import hookspecs
from .specs import parse_spec

HOST_DISTRIBUTION = "sbmi-framework"
ALLOWLIST_VARIABLE = "SBMI_PLUGINS"
PROPERTIES_HOOK = "sbmi_properties"


class Kind(NamedTuple):
    """A kind of component: the hook that provides it, and the base classes that it may have."""

    hook: str
    contracts: tuple[type, ...]


KINDS = {
    "filter": Kind("sbmi_filters", (contracts.Filter,)),
    "prior": Kind("sbmi_priors", (contracts.Prior,)),
    "adapter": Kind("sbmi_grid_adapters", (contracts.GridAdapter, contracts.ScatterAdapter)),
    "interpolator": Kind("sbmi_interpolators", (contracts.Interpolator,)),
    "rule": Kind("sbmi_update_rules", (contracts.UpdateRule,)),
    "initializer": Kind("sbmi_initializers", (contracts.Initializer,)),
    "model": Kind("sbmi_models", (contracts.Model, contracts.Average)),
    "block": Kind("sbmi_blocks", (Block,)),
    "family": Kind("sbmi_families", (contracts.Family,)),
}


@attrs.frozen
class Entry:
    """A registered component."""

    kind: str
    name: str
    factory: Callable[..., Any]
    distribution: str
    version: str


@attrs.frozen
class PluginFailure:
    """The reason why a plugin, or one of its components, was not registered."""

    distribution: str
    message: str

    def __str__(self) -> str:
        return f"Plugin {self.distribution}: {self.message}"


IN_PROCESS = "(this process)"


class Registry:
    """The registered components. `entries` maps a kind and then a name to an `Entry`."""

    def __init__(self, entry_points: Iterable[metadata.EntryPoint] = ()) -> None:
        self.entries: dict[str, dict[str, Entry]] = {kind: {} for kind in KINDS}
        self.plugin_failures: list[PluginFailure] = []
        self.property_hooks: list[tuple[str, Callable[..., Any]]] = []
        """The distribution and the `sbmi_properties` hook of each plugin that has one."""
        for entry_point in entry_points:
            distribution, version = _get_distribution(entry_point)
            try:
                self.add_plugin(entry_point.load(), distribution, version)
            except (Exception, SystemExit) as error:
                reason = f"{entry_point.value} was not loaded. {type(error).__name__}: {error}"
                self.plugin_failures.append(PluginFailure(distribution, reason))

    def add_plugin(self, plugin: object, distribution: str, version: str = "") -> None:
        """Register a plugin's components, or raise an error and register none.

        A component whose name is already registered is skipped, and recorded in `plugin_failures`.
        """
        plugin_contract_version = getattr(plugin, "SBMI_CONTRACT", 1)
        if plugin_contract_version != contracts.CONTRACT_VERSION:
            raise InputError(
                f"it was built for contract version {plugin_contract_version}, and this SBMI has version "
                f"{contracts.CONTRACT_VERSION}. "
                "Upgrade whichever is older."
            )
        # One manager per plugin, because pluggy leaves a rejected plugin partially registered.
        manager = pluggy.PluginManager("sbmi")
        manager.add_hookspecs(hookspecs)
        manager.register(plugin)
        valid_hooks = [*(kind.hook for kind in KINDS.values()), PROPERTIES_HOOK]
        implemented_hooks = [caller.name for caller in manager.get_hookcallers(plugin) or ()]
        for name in implemented_hooks:
            if name not in valid_hooks:
                raise make_unknown_name_error("hook", name, valid_hooks)
        if not implemented_hooks:
            raise InputError("it has no hooks. Mark each with @sbmi_framework.hookimpl.")
        new_entries = []
        for kind, (hook, _) in KINDS.items():
            for components in getattr(manager.hook, hook)():
                if not isinstance(components, Mapping):
                    raise InputError(f"{hook} must return a dict from names to classes.")
                new_entries += [
                    _make_entry(kind, name, factory, distribution, version) for name, factory in components.items()
                ]
        if PROPERTIES_HOOK in implemented_hooks:
            self.property_hooks.append((distribution, manager.hook.sbmi_properties))
        for entry in new_entries:
            if (existing := self.entries[entry.kind].setdefault(entry.name, entry)) is not entry:
                message = (
                    f"its {entry.kind} {entry.name!r} was skipped: {existing.distribution} has registered that name."
                )
                self.plugin_failures.append(PluginFailure(distribution, message))

    def register(self, kind: str, name: str, factory: Callable[..., Any]) -> None:
        entry = _make_entry(kind, name, factory, IN_PROCESS, "")
        existing = self.entries[kind].get(name)
        if existing is not None and existing.distribution != IN_PROCESS:
            raise InputError(f"{existing.distribution} already has a {kind} named {name!r}. Choose another name.")
        self.entries[kind][name] = entry

    def find(self, kind: str, name: str) -> Entry:
        if kind not in KINDS:
            raise make_unknown_name_error("kind of component", kind, KINDS)
        if name not in self.entries[kind]:
            raise self.add_plugin_notes(make_unknown_name_error(kind, name, self.entries[kind]))
        return self.entries[kind][name]

    def add_plugin_notes(self, error: InputError) -> InputError:
        """Extend an unknown-name error with the reasons why a plugin that provides the name may not be loaded."""
        notes = [str(error), *map(str, self.plugin_failures)]
        if ALLOWLIST_VARIABLE in os.environ:
            notes.append(f"{ALLOWLIST_VARIABLE} is set, and restricts which plugins load.")
        return InputError("\n".join(notes))

    def create(self, kind: str, value: Any, /, **options: Any) -> Any:
        """Build a component from its text form or its class. An instance is only type-checked."""
        if isinstance(value, str):
            parsed_spec = parse_spec(value)
            factory = self.find(kind, parsed_spec.name).factory
            value = call_factory(parsed_spec.name, factory, parsed_spec.arguments, {**parsed_spec.options, **options})
        elif isinstance(value, type):
            value = call_factory(value.__name__, value, (), options)
        if not isinstance(value, base_classes := KINDS[kind].contracts):
            raise InputError(
                f"The {kind} must be a name or an instance of {base_classes[0].__name__}; got {value!r:.100}."
            )
        return value

    def find_name(self, kind: str, component: object) -> str | None:
        """Return the name under which the component's class is registered, or None."""
        return next((name for name, entry in self.entries[kind].items() if entry.factory is type(component)), None)

    def describe(self, kind: str, component: Any, *copies: Any) -> str:
        """Return the component's text form for display, without the options that have their default value.

        `copies` are the same block for other series. An option that differs among them is shown as a list.
        """
        if isinstance(component, Formula):
            return self._describe_formula(component)
        if isinstance(component, Common):
            blocks_text = " + ".join(self.describe("block", block) for block in component.blocks)
            name_option = "" if component.name is None else f", name={component.name!r}"
            return f"common({blocks_text}{name_option})"
        name = self.find_name(kind, component) or type(component).__name__
        options: list[str] = []
        added_blocks: list[str] = []
        for field in attrs.fields(type(component)) if attrs.has(type(component)) else ():
            value = getattr(component, field.name)
            values = [value, *(getattr(copy, field.name) for copy in copies)]
            if isinstance(component, contracts.Average) and field.name == "blocks" and _is_block_tuple(value):
                added_blocks = [self.describe("block", block) for block in value]
            elif len(set(map(repr, values))) > 1:
                texts = (f"{item:.7g}" if isinstance(item, float) else repr(item) for item in values)
                options.append(f"{field.alias}=[{', '.join(texts)}]")
            elif field.repr and repr(value) != repr(field.default):
                options.append(f"{field.alias}={value!r}")
        return " + ".join([f"{name}({', '.join(options)})" if options else name, *added_blocks])

    def _describe_formula(self, formula: Formula) -> str:
        copies_by_block = zip(*formula.copies, strict=True)
        block_texts = []
        for block in formula.blocks:
            copies = (block,) if isinstance(block, Common) else next(copies_by_block, (block,))
            block_texts.append(self.describe("block", *copies))
        blocks_text = " + ".join(block_texts)
        if formula.family == "normal" and not formula.irregular:
            return blocks_text
        family_text = formula.family if isinstance(formula.family, str) else self.describe("family", formula.family)
        family_name, _, family_options = family_text.partition("(")
        arguments = [blocks_text]
        if family_options:
            arguments.append(family_options.removesuffix(")"))
        if formula.irregular:
            arguments.append("irregular=true")
        return f"{family_name}({', '.join(arguments)})"


def _is_block_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(item, Block) for item in value)


def get_signature(function: Callable[..., Any]) -> inspect.Signature:
    """Return the signature of a plugin's callable, whose annotations may use names that only a type checker imports."""
    return _get_class_signature(function) if isinstance(function, type) else _inspect_signature(function)


def _inspect_signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)


# Every engine creates several components. Only classes are cached, because other callables may be unhashable.
_get_class_signature = functools.lru_cache(maxsize=256)(_inspect_signature)


def call_factory(name: str, factory: Callable[..., Any], arguments: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
    """Call `factory`. For invalid arguments, raise an `InputError` that lists the accepted ones."""
    signature = get_signature(factory)
    accepted_parameters = signature.parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted_parameters.values()):
        for option in options:
            if option not in accepted_parameters:
                if isinstance(parameters := getattr(factory, "parameters", None), Mapping) and option in parameters:
                    raise InputError(
                        f"{option} is a parameter of {name}, not a setting. "
                        f"To fix its value, pass `priors` {option}=VALUE."
                    )
                raise make_unknown_name_error(f"setting of {name}:", option, accepted_parameters)
    try:
        signature.bind(*arguments, **options)
        return factory(*arguments, **options)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name}({', '.join(accepted_parameters)}): {error}") from error


def _make_entry(kind: str, name: str, factory: Callable[..., Any], distribution: str, version: str) -> Entry:
    """Validate a component's name and factory, and return its registry entry."""
    if kind not in KINDS:
        raise make_unknown_name_error("kind of component", kind, KINDS)
    base_classes = KINDS[kind].contracts
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][\w-]*", name):
        raise InputError(f"{name!r} cannot name a {kind}: use letters, digits and underscores.")
    if not callable(factory) or (isinstance(factory, type) and not issubclass(factory, base_classes)):
        raise InputError(f"The {kind} {name!r} must be a subclass of {base_classes[0].__name__}; got {factory!r}.")
    if abstract_methods := sorted(getattr(factory, "__abstractmethods__", ())):
        raise InputError(f"The {kind} {name!r} lacks {', '.join(abstract_methods)}.")
    return Entry(kind, name, factory, distribution, version)


def list_entry_points() -> list[metadata.EntryPoint]:
    """Return the entry points that `SBMI_PLUGINS` allows. SBMI's own are first, so no plugin can shadow their names."""

    def get_distribution_name(entry_point: metadata.EntryPoint) -> str:
        return _normalize_distribution_name(_get_distribution(entry_point)[0])

    entry_points = list(metadata.entry_points(group="sbmi"))
    if ALLOWLIST_VARIABLE in os.environ:
        allowlist = {_normalize_distribution_name(name) for name in os.environ[ALLOWLIST_VARIABLE].split(",")}
        entry_points = [entry_point for entry_point in entry_points if get_distribution_name(entry_point) in allowlist]
    return sorted(
        entry_points,
        key=lambda point: (get_distribution_name(point) != HOST_DISTRIBUTION, get_distribution_name(point), point.name),
    )


def _get_distribution(entry_point: metadata.EntryPoint) -> tuple[str, str]:
    """Return the name and the version of the distribution that declares `entry_point`."""
    return _read_name_and_version(entry_point.dist) if entry_point.dist else (entry_point.name, "")


@functools.cache
def _read_name_and_version(distribution: metadata.Distribution) -> tuple[str, str]:
    """Cached, because each attribute access parses the distribution's metadata, including its README."""
    return distribution.name, distribution.version


def _normalize_distribution_name(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name.strip()).lower()


@functools.cache
def get_registry() -> Registry:
    """Return the registry of this process. The first call loads the plugins."""
    new_registry = Registry(list_entry_points())
    for failure in new_registry.plugin_failures:
        warnings.warn(str(failure), SbmiWarning, stacklevel=2)
    return new_registry


def register(kind: str, name: str, factory: Callable[..., Any]) -> None:
    """Make a component available by name in this process, without packaging it.

    It replaces an earlier in-process registration, but never an installed component.

    Parameters
    ----------
    kind : str
        "filter", "prior", "adapter", "interpolator", "rule", "initializer", "model", "block" or "family".
    name : str
        The name to use in text forms.
    factory : callable
        The component's class, or a function that returns an instance.

    Raises
    ------
    InputError
        If `kind` or `name` is invalid, an installed component has that name, or the class does not implement the
        contract of `kind`.
    """
    get_registry().register(kind, name, factory)


def component(kind: str, spec: Any, /, **options: Any) -> Any:
    """Build a component, as in `component("adapter", "threshold(every=10)")`.

    Parameters
    ----------
    kind : str
        The kind of component, as in `register`.
    spec : str, type or instance
        The component's text form or class. An instance is returned unchanged.
    **options
        Options of the component, which override those in the text.

    Returns
    -------
    object
        An instance of the contract of `kind`.

    Raises
    ------
    InputError
        If the kind or the name is unknown, or an option is invalid.
    """
    if kind not in KINDS:
        raise make_unknown_name_error("kind of component", kind, KINDS)
    return get_registry().create(kind, spec, **options)


def resolve_family(spec: Any) -> ResolvedFamily:
    """Resolve a family's text form, class or instance. This is the `FamilyResolver` that formulas use."""
    family = get_registry().create("family", spec)
    name = get_registry().describe("family", family)
    entry = get_registry().entries["family"].get(name)
    # A family with non-default options has no entry under its description. One registered in process is unknown to
    # other processes.
    is_identified_by_name = entry is not None and entry.factory is type(family) and entry.distribution != IN_PROCESS
    return ResolvedFamily(family, name if is_identified_by_name else None)
