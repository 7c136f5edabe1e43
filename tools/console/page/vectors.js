// Vectors as arrays of three, and quaternions as [x, y, z, w].

export const DEG = Math.PI / 180;
export const ARCSEC = DEG / 3600;
export const BASIS = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];

export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const scale = (a, factor) => a.map((value) => value * factor);
export const sum = (...all) => [0, 1, 2].map((i) => all.reduce((total, a) => total + a[i], 0));
export const unit = (a) => scale(a, 1 / (Math.hypot(...a) || 1));
export const cross = (a, b) => [
  a[1] * b[2] - a[2] * b[1],
  a[2] * b[0] - a[0] * b[2],
  a[0] * b[1] - a[1] * b[0],
];

/** Body to inertial for an attitude, and sensor to body for a mount. */
export function rotate(q, v) {
  const twice = scale(cross(q, v), 2);
  return sum(v, scale(twice, q[3]), cross(q, twice));
}

/** The unit vector across `axis` that is nearest to `wish`. */
export function across(axis, wish) {
  const rest = (v) => sum(v, scale(axis, -dot(v, axis)));
  return unit([wish, ...BASIS].map(rest).find((v) => Math.hypot(...v) > 0.05));
}

/** Points of a circle about an axis. */
export function ring(centre, axis, radius, count = 48) {
  const u = across(axis, BASIS[0]);
  const v = cross(axis, u);
  return Array.from({ length: count + 1 }, (_, i) => {
    const angle = (2 * Math.PI * i) / count;
    return sum(centre, scale(u, radius * Math.cos(angle)), scale(v, radius * Math.sin(angle)));
  });
}

/** The 1σ per axis that a symmetric inverse covariance (nine numbers) implies. */
export function sigmas(inverse) {
  const rows = [0, 3, 6].map((i) => inverse.slice(i, i + 3));
  const cofactors = rows.map((_, i) => cross(rows[(i + 1) % 3], rows[(i + 2) % 3]));
  return cofactors.map((row, i) => Math.sqrt(row[i] / dot(rows[0], cofactors[0])));
}
