// What all drawings share: the style sheet's colours and fonts, and a sharp canvas.

const style = getComputedStyle(document.documentElement);
const NAMES = "panel line grid text muted accent x y z good warning error sans mono".split(" ");

export const theme = Object.fromEntries(
  NAMES.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]),
);
const LABEL_SIZE = 0.82;
export const AXES = ["x", "y", "z"];
export const TURN = 2 * Math.PI;

/** Clear a canvas, and return its context with its width and height. All lengths are in rem. */
export function surface(canvas) {
  const rem = parseFloat(style.fontSize);
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const pixels = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) {
    [canvas.width, canvas.height] = pixels;
  }
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(rem * devicePixelRatio, rem * devicePixelRatio);
  return [pen, width / rem, height / rem];
}

export function label(pen, text, x, y, options = {}) {
  const { colour = theme.muted, align = "left", size = LABEL_SIZE, weight = 400, halo } = options;
  // Browsers shape a font at its nominal size, so draw a large one and scale it down.
  pen.save();
  pen.translate(x, y);
  pen.scale(size / 16, size / 16);
  pen.font = `${weight} 16px ${theme.sans}`;
  Object.assign(pen, { textAlign: align, textBaseline: "middle", fillStyle: colour });
  if (halo) {
    Object.assign(pen, { strokeStyle: halo, lineWidth: 4, lineJoin: "round" });
    pen.strokeText(text, 0, 0);
  }
  pen.fillText(text, 0, 0);
  pen.restore();
}

/** The width that `label` gives a text by default. */
export function labelWidth(pen, text) {
  pen.font = `400 16px ${theme.sans}`;
  return (pen.measureText(text).width * LABEL_SIZE) / 16;
}

export function trace(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
}

export function stroke(pen, colour, width = 0.08, dash = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "bevel" });
  pen.setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

export function paint(pen, style) {
  pen.fillStyle = style;
  pen.fill();
}

export function circle(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, Math.max(radius, 0), 0, TURN);
}
