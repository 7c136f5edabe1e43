"""The general kinds of measurement. A sensor that derives from one needs no compiled code."""

from typing import Annotated, Any, ClassVar, Protocol, TypeGuard

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from starloop.bus.batch import Floats
from starloop.bus.errors import InputError
from starloop.bus.messages import Measures
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.gyro import Gyro
from starloop.fsw.devices.sensor import GENERAL_KINDS, Prior, Sensor, SizeKey
from starloop.fsw.keys import ZERO, PerAxis, Positive, PositivePerAxis, SigmaPerAxis, Table, Vector
from starloop.fsw.units import ARCSEC, PPM


class Environment(Protocol):
    """The spacecraft's surroundings, with a row for each time, in inertial axes and SI units."""

    @property
    def t(self) -> Floats: ...
    @property
    def position(self) -> Floats: ...
    @property
    def velocity(self) -> Floats: ...
    @property
    def sun(self) -> Floats: ...
    @property
    def eclipse(self) -> NDArray[np.bool_]: ...
    @property
    def field(self) -> Floats: ...


class Correlated(Table):
    """An entry of `correlated`: a first-order Gauss-Markov error on top of the white noise."""

    sigma_arcsec: SigmaPerAxis
    """Its steady-state 1σ about the sensor's axes."""
    tau_s: Annotated[float, Field(ge=1e-3, le=1e9)]
    """Its correlation time."""


class AttitudeSensor(Sensor):
    """Keys of every sensor but the gyro."""

    noise_key: ClassVar[str] = "sigma"
    """The key of its white noise."""

    misalignment_sigma_arcsec: SigmaPerAxis = ZERO
    """Uncertainty (1σ) of the mount. The emulator draws from it; it is the alignment prior."""
    true_misalignment_arcsec: Vector | None = None
    """The emulator's misalignment in body axes, in place of a draw."""
    correlated: Annotated[list[Correlated], Field(max_length=4)] = []
    """Errors that are correlated in time, such as a tracker's low-frequency error."""

    @property
    def noise(self) -> float:
        """The 1σ of the white noise on each part of a sample, in SI units."""
        raise NotImplementedError

    def visible(self, environment: Environment, value: Floats) -> Any:
        """For each sample, whether there is one. `value` is what a perfect sensor would give."""
        return np.ones(len(value), bool)

    def errors(self) -> dict[str, Prior]:
        theta = Prior(ZERO, self.misalignment_sigma_arcsec, self.true_misalignment_arcsec, ARCSEC)
        return super().errors() | {"theta": theta}

    def gauss_markov_terms(self) -> list[tuple[Floats, float]]:
        return [(np.array(term.sigma_arcsec) * ARCSEC, term.tau_s) for term in self.correlated]


class QuaternionSensor(AttitudeSensor):
    """Keys of a sensor that measures its whole attitude."""

    measures: ClassVar[Measures] = "attitude"
    noise_key: ClassVar[str] = "attitude_sigma_arcsec"
    file_form: ClassVar[FileForm] = FileForm(
        "quaternion or other attitude",
        "q quat quaternion att attitude orientation",
        extras=("inv_cov",),
    )

    attitude_sigma_arcsec: PositivePerAxis = (5.0, 5.0, 30.0)
    """Noise (1σ) about the sensor's x, y and z, for frames that have no `inv_cov`."""

    @property
    def noise(self) -> float:
        return min(self.attitude_sigma_arcsec) * ARCSEC

    @property
    def weights_stars(self) -> bool:
        """Whether each star has a σ of its own."""
        return False


class ReferenceSensor(AttitudeSensor):
    """A sensor that observes a vector which is known in inertial axes."""

    needs_orbit: ClassVar[bool] = True
    """Whether that vector depends much on where the spacecraft is."""

    def reference(self, environment: Environment) -> Floats:
        """That vector at each of the environment's times. It is the `ref` of the messages."""
        raise InputError(f"{type(self).__name__}: needs a method reference(self, environment)")


class DirectionSensor(ReferenceSensor):
    """Keys of a sensor that measures a direction."""

    measures: ClassVar[Measures] = "direction"
    noise_key: ClassVar[str] = "sigma_arcsec"
    file_form: ClassVar[FileForm] = FileForm("three axes of a direction", "obs")
    own_faults: ClassVar[tuple[str, ...]] = ("blinding",)

    sigma_arcsec: Positive = 360.0
    """Noise per axis."""

    @property
    def noise(self) -> float:
        return self.sigma_arcsec * ARCSEC


class ScaledSensor(ReferenceSensor):
    """Keys of a sensor that measures a vector with its length: (1 + scale) A ref + bias."""

    measures: ClassVar[Measures] = "vector"
    file_form: ClassVar[FileForm] = FileForm("three axes of a vector", "obs")
    own_faults: ClassVar[tuple[str, ...]] = ("scale_step",)
    longest: ClassVar[float] = np.inf
    """A longer vector is not in the sensor's unit, so only its direction is used."""
    typical: ClassVar[float] = 1.0
    """The length against which the noise of such a direction is reckoned."""

    scale_ppm: PerAxis = ZERO
    """The known scale-factor errors."""
    scale_sigma_ppm: SigmaPerAxis = ZERO
    """Uncertainty (1σ) of the scale factors. Above 0 the estimator has states for them."""
    true_scale_ppm: PerAxis | None = None
    """The emulator's scale-factor errors, in place of a draw."""

    @property
    def shown_unit(self) -> tuple[str, float]:
        """The unit in which displays give its values, and the size of that in `unit`."""
        return self.unit, 1.0

    def errors(self) -> dict[str, Prior]:
        scale = Prior(self.scale_ppm, self.scale_sigma_ppm, self.true_scale_ppm, PPM)
        return super().errors() | {"scale": scale}


class VectorSensor(ScaledSensor):
    """Keys of a plug-in's sensor that measures a vector, in the SI unit of its messages."""

    offset_key: ClassVar[SizeKey] = SizeKey("size", 1.0, "Size")

    sigma: Positive = 0.01
    """Noise per axis."""
    bias: PerAxis = ZERO
    """The known bias."""
    bias_sigma: SigmaPerAxis = ZERO
    """Uncertainty (1σ) of the bias. Above 0 the estimator has states for it."""
    true_bias: PerAxis | None = None
    """The emulator's bias, in place of a draw."""

    @property
    def noise(self) -> float:
        return self.sigma

    def errors(self) -> dict[str, Prior]:
        return super().errors() | {"bias": Prior(self.bias, self.bias_sigma, self.true_bias, 1.0)}


class CosineSensor(ReferenceSensor):
    """Keys of a sensor that measures the cosine between its +z axis and a direction."""

    measures: ClassVar[Measures] = "cosine"
    file_form: ClassVar[FileForm] = FileForm("cosine", "cos cosine")
    own_faults: ClassVar[tuple[str, ...]] = ("blinding",)

    sigma: Positive = 0.01
    """Noise of the cosine."""

    @property
    def noise(self) -> float:
        return self.sigma


def measures_rate(sensor: Sensor | None) -> TypeGuard[Gyro]:
    return sensor is not None and sensor.measures == "rate"


GENERAL_KINDS.update(
    (kind.measures, kind)
    for kind in (Gyro, QuaternionSensor, DirectionSensor, VectorSensor, CosineSensor)
)
