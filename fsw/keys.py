"""The base class and the value types of every scenario table."""

import ast
import inspect
import itertools
import math
from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Table(BaseModel):
    """A table of a scenario. The docstring under each key is its entry in the manual."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def variant(cls, values: Any) -> type[Self]:
        """The class that reads these values. A table with a `type` or a `kind` has several."""
        return cls

    def stated_keys(self) -> list[str]:
        """The keys that were given a value."""
        given = (key for key in type(self).model_fields if key in self.model_fields_set)
        return [key for key in given if getattr(self, key) is not None]

    def idle_keys(self) -> dict[str, str]:
        """The keys that are set although they have no effect, and what each would need."""
        return {}

    def _changed(self, keys: Iterable[str], need: str) -> dict[str, str]:
        """For `idle_keys`: those of the keys that are not at their defaults."""
        fields = type(self).model_fields
        return {key: need for key in keys if getattr(self, key) != fields[key].default}


def meanings(table: type[BaseModel]) -> dict[str, str]:
    """The docstring under each key, inherited ones too. pydantic would read them at every start."""
    found = {}
    for cls in reversed(table.__mro__):
        if issubclass(cls, Table):
            definition = ast.parse(inspect.getsource(cls)).body[0]
            assert isinstance(definition, ast.ClassDef)
            for pair in itertools.pairwise(definition.body):
                match pair:
                    case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                        found[key] = " ".join(text.split())
    return found


def _numbers(size: int, broadcast: bool = False) -> BeforeValidator:
    def convert(value: Any) -> Any:
        if broadcast and type(value) in (int, float):
            return (value,) * size
        if not isinstance(value, list | tuple) or len(value) != size:
            raise ValueError(f"must be {'one number or ' * broadcast}a list of {size} numbers")
        return tuple(value)

    return BeforeValidator(convert)


def _unit_quaternion(q: tuple[float, ...]) -> tuple[float, ...]:
    if math.hypot(*q) < 1e-6:
        raise ValueError("has zero length; a quaternion is [x, y, z, w] with length 1")
    return q


def _direction(vector: tuple[float, ...]) -> tuple[float, ...]:
    if math.hypot(*vector) < 1e-12:
        raise ValueError("has zero length, so it gives no direction")
    return vector


Number = Annotated[float, Field(ge=-1e12, le=1e12)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Probability = Annotated[float, Field(ge=0, le=1)]
RateHz = Annotated[float, Field(gt=0, le=20_000)]

Vector = Annotated[tuple[Number, ...], _numbers(3)]
Direction = Annotated[Vector, AfterValidator(_direction)]
Quaternion = Annotated[tuple[Number, ...], _numbers(4), AfterValidator(_unit_quaternion)]
PerAxis = Annotated[tuple[Number, ...], _numbers(3, broadcast=True)]
SigmaPerAxis = Annotated[tuple[NonNegative, ...], _numbers(3, broadcast=True)]
PositivePerAxis = Annotated[tuple[Positive, ...], _numbers(3, broadcast=True)]
OffDiagonal = Annotated[tuple[Number, ...], _numbers(6, broadcast=True)]
Matrix = Annotated[tuple[Vector, ...], _numbers(3)]

IDENTITY = (0.0, 0.0, 0.0, 1.0)
ZERO = (0.0, 0.0, 0.0)


def normalised(vector: tuple[float, ...]) -> tuple[float, ...]:
    length = math.hypot(*vector)
    return tuple(value / length for value in vector)
