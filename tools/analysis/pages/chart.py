"""One plot, as the JSON that plotly.js draws."""

import base64
import html
from dataclasses import dataclass, field
from typing import Any, Final

import numpy as np
from numpy.typing import ArrayLike

# Charts with this title on their x axis zoom together.
TIME: Final = "Time (s)"
GREY: Final = "#66707f"
# After Okabe and Ito: told apart with any colour vision.
_PALETTE: Final = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288")


def colour(number: int) -> str:
    return _PALETTE[number % len(_PALETTE)]


@dataclass
class Chart:
    """Every title and name is plain text. A NaN breaks a line."""

    title: str
    x_title: str
    y_title: str = ""
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    rows: tuple[str, ...] = ()
    """Labels for y = 0, 1, ..., from the top, in place of numbers."""
    wide: bool = False
    traces: list[dict[str, Any]] = field(default_factory=list)

    def line(
        self,
        x: ArrayLike,
        y: ArrayLike,
        name: str,
        ink: str,
        dashed: bool = False,
        steps: bool = False,
        width: float = 1.4,
    ) -> None:
        style = {"dash": "dash" if dashed else "solid", "shape": "hv" if steps else "linear"}
        self._add(x, y, name, mode="lines", line={"color": ink, "width": width, **style})

    def points(self, x: ArrayLike, y: ArrayLike, name: str, ink: str) -> None:
        self._add(x, y, name, mode="markers", marker={"color": ink, "size": 5})

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, name: str, ink: str) -> None:
        """Shade between two curves, wherever both are known."""
        table = np.column_stack([x, low, high]).astype(float)
        known = np.isfinite(table).all(axis=1)
        outline = [np.empty((0, 2))]
        for start, end in np.flatnonzero(np.diff(known, prepend=0, append=0)).reshape(-1, 2):
            part = table[start:end]
            outline += [part[:, [0, 1]], part[::-1, [0, 2]], np.full((1, 2), np.nan)]
        xs, ys = np.concatenate(outline).T
        style = {"fill": "toself", "fillcolor": f"{ink}30", "line": {"width": 0}}
        self._add(xs, ys, name, mode="lines", hoverinfo="skip", **style)

    def figure(self) -> dict[str, Any]:
        x, y = _axis(self.x_title, self.log_x), _axis(self.y_title, self.log_y)
        if self.log_x:
            x["dtick"] = "D2"  # 1, 2, 5: a label on every digit would overlap the next
        if self.y_range:
            y["range"] = self.y_range
        if self.rows:
            y["tickvals"] = list(range(len(self.rows)))
            y["ticktext"] = [_literal(row) for row in self.rows]
            y["range"], y["zeroline"] = (len(self.rows) - 0.5, -0.5), False
        layout = {"xaxis": x, "yaxis": y, "height": 110 + 26 * len(self.rows) if self.rows else 270}
        return {"data": self.traces, "layout": layout, "timed": self.x_title == TIME}

    def _add(self, x: ArrayLike, y: ArrayLike, name: str, **style: Any) -> None:
        """Traces of one name share an entry in the legend."""
        name = _literal(name)
        first = all(trace["name"] != name for trace in self.traces)
        legend = {"name": name, "legendgroup": name, "showlegend": first}
        self.traces.append({"x": _packed(x, "f8"), "y": _packed(y, "f4"), **legend, **style})


def _axis(title: str, log: bool) -> dict[str, Any]:
    return {"title": {"text": _literal(title)}, "type": "log" if log else "linear"}


def _literal(text: str) -> str:
    """plotly.js reads tags in its labels."""
    return html.escape(text, quote=False)


def _packed(values: ArrayLike, dtype: str) -> dict[str, str]:
    with np.errstate(over="ignore"):
        data = np.asarray(values, dtype=float).astype(f"<{dtype}").tobytes()
    return {"dtype": dtype, "bdata": base64.b64encode(data).decode()}
