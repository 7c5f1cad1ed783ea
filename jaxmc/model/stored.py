"""A program in a pickle. Its model is rebuilt only when it is needed, and is then checked.

cloudpickle stores an importable function by name, so the code may have changed since. It stores any
other as bytecode, which can crash another version of Python.
"""

import copyreg
import hashlib
import importlib.util
from typing import Any, NamedTuple, cast

import cloudpickle
import jax
import numpy as np
import numpyro

from jaxmc.model.graph.graph import Data, Graph
from jaxmc.model.numpyro.discovery import ModelInfo
from jaxmc.model.numpyro.recording import Source
from jaxmc.model.numpyro.sites import Layout, Site, Values
from jaxmc.model.program import Program, program_for
from jaxmc.runtime.batching import CPU_BLOCK, Plan
from jaxmc.runtime.control import eagerly
from jaxmc.runtime.errors import LostModel, warn
from jaxmc.runtime.pytrees import Array, is_traced, row_shapes

DESCRIPTION = "info", "layout", "dtype", "plan", "shapes"  # what serves with no model
ROUNDING = 1e-5  # by which another machine may prepare the same data otherwise


def _libraries() -> str:
    return f"JAX {jax.__version__} and NumPyro {numpyro.__version__}"


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | np.dtype | None)


def _operations(program: Program) -> str:
    """A digest of the recorded graph, which is the same in any process."""
    digest = hashlib.blake2b(repr(list(program.info.outputs)).encode(), digest_size=16)
    graphs: dict[Graph, None] = {}
    for graph, node in program.recorded.density.graph.walk():
        graphs[graph] = None
        options = sorted(item for item in node.params.items() if _is_plain(item[1]))
        digest.update(repr((node.name, node.inputs, options)).encode())
    for literal in (each for graph in graphs for each in graph.literals.values()):
        digest.update(np.asarray(literal).tobytes())
    return digest.hexdigest()


def _numbers(program: Program, data: tuple[Array | None, ...]) -> list[np.ndarray | None]:
    """The data that were not traced and, since no graph shows a callback's code, a density."""
    known = [None if is_traced(leaf) else leaf for leaf in data]
    if program.calls_python and all(leaf is not None for leaf in known):
        point = np.linspace(0.3, 0.7, program.layout.size, dtype=program.dtype)
        known.append(eagerly(program.evaluate, point, data).log_density)
    return [
        np.asarray(leaf) if leaf is not None and isinstance(leaf.dtype, np.dtype) else None
        for leaf in known
    ]


def _are_close(old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None:
        return True
    return old.shape == new.shape and np.allclose(old, new, ROUNDING, 0, equal_nan=True)


def run(source: Source) -> tuple[Program, Data]:
    """The program and data of a source, in which arguments that were traced are only shapes."""
    leaves, structure = jax.tree.flatten(source[1:])
    abstract = {n: leaf for n, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)}
    if not abstract:
        return eagerly(program_for, source)
    found = []

    def make(traced: dict[int, Array]) -> None:
        filled = jax.tree.unflatten(
            structure, [traced.get(n, leaf) for n, leaf in enumerate(leaves)]
        )
        found.append(program_for(Source(source.model, *filled)))

    jax.eval_shape(make, abstract)
    return found[0]


class Recipe(NamedTuple):
    """How to make a program again, and how to tell that it is the same."""

    origin: bytes  # a model and its arguments
    operations: str
    numbers: list[np.ndarray | None]
    is_own: bool  # the arguments are the target's, and not those of another with the same program
    knows_model: bool
    python: bytes
    libraries: str


class StoredProgram:
    """It stands for a `Program`. In place of a recipe it may have the reason why there is none."""

    def __init__(self, description: dict[str, Any], recipe: Recipe | str) -> None:
        vars(self).update(description)
        self._recipe = recipe
        self._opened: tuple[Program, Source] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        description = {name: value for name, value in vars(self).items() if name in DESCRIPTION}
        return StoredProgram, (description, self._recipe)

    def _rebuilt(self) -> tuple[Program, Source]:
        recipe = self._recipe
        if isinstance(recipe, str):
            raise LostModel(recipe)
        if recipe.python != importlib.util.MAGIC_NUMBER:
            raise LostModel("it was pickled under another version of Python")
        cause = "it, or a variable that it reads, has changed since it was pickled"
        if recipe.libraries != _libraries():
            cause = (
                f"it was pickled with {recipe.libraries}, and is not the same with these versions"
            )
        with jax.enable_x64(self.dtype == np.float64):
            try:
                source = cloudpickle.loads(recipe.origin)
                program, data = run(source)
            except Exception as error:  # it is the user's code
                raise LostModel(f"{cause} ({type(error).__name__}: {error})") from error
            numbers = _numbers(program, data)
        is_same = _operations(program) == recipe.operations and len(numbers) >= len(recipe.numbers)
        if not (is_same and all(map(_are_close, recipe.numbers, numbers))):
            raise LostModel(cause)
        return program, source

    def open(self) -> tuple[Program, Source]:
        self._opened = self._opened or self._rebuilt()
        return self._opened

    @property
    def model(self) -> Any:
        model = self.open()[1].model
        return model if cast(Recipe, self._recipe).knows_model else None

    @property
    def own_source(self) -> Source | None:
        source = self.open()[1]
        return source if cast(Recipe, self._recipe).is_own else None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.open()[0], name)


def stored(program: Program, own: tuple[bytes | str, Any] | None = None) -> Program:
    """From a target's `own` source and data, or else from those that first gave the program."""
    if isinstance(program, StoredProgram):
        return program
    origin, data = own or program.origin
    description = {name: getattr(program, name) for name in DESCRIPTION}
    if isinstance(origin, str):
        warn(f"The model cannot be pickled, and is left out: {origin}", UserWarning)
        return cast(Program, StoredProgram(description, f"it could not be pickled ({origin})"))
    with jax.enable_x64(program.dtype == np.float64):
        checks = _operations(program), _numbers(program, data)
    knows_model = own is not None or program.model is not None
    versions = importlib.util.MAGIC_NUMBER, _libraries()
    recipe = Recipe(origin, *checks, own is not None, knows_model, *versions)
    return cast(Program, StoredProgram(description, recipe))


copyreg.pickle(Program, lambda program: stored(program).__reduce__())


def of_draws(draws: Values, dtype: Any, reason: str) -> Program:
    """All that draws alone tell of their model. Each array among them passes for a latent site."""
    outputs = row_shapes(draws)
    arrays = {name: like for name, like in outputs.items() if hasattr(like, "shape")}
    sites = tuple(Site(name, like.shape, like.dtype, like.shape) for name, like in arrays.items())
    info = ModelInfo(Layout(sites), outputs)
    description = info, info.layout, dtype, Plan(CPU_BLOCK), ()
    return cast(Program, StoredProgram(dict(zip(DESCRIPTION, description, strict=True)), reason))
