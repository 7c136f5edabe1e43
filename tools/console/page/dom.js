// Text from the bus reaches the page only through these, as text and never as markup.

export const $ = (selector, root = document) => root.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** Set a node's text, and its level (info, idle, warning, error or fault) if it has one. */
export function write(node, text, level) {
  if (node.textContent !== text) node.textContent = text;
  return mark(node, level);
}

export function mark(node, level) {
  if (node.dataset.level === level) return node;
  if (level) node.dataset.level = level;
  else delete node.dataset.level;
  return node;
}

/** Give a parent one child an item, reusing the children that it has. */
export function fill(parent, items, create, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  items.forEach((item, i) => update(parent.children[i] ?? parent.appendChild(create()), item, i));
}

/** Rows of cells; a cell is text, [text, level], or a function that fills it. */
export function fillTable(body, rows) {
  const cell = (node, value) => (typeof value === "function" ? value(node) : write(node, ...[value].flat()));
  fill(body, rows, () => element("tr"), (row, cells) => fill(row, cells, () => element("td"), cell));
}

/** Pairs of a label and a value. */
export function fillReadout(list, pairs) {
  fill(list, pairs, () => element("div", {}, element("dt"), element("dd")), (node, pair) => {
    pair.forEach((text, i) => write(node.children[i], text));
  });
}

export function fillTabs(group, options, chosen, choose) {
  fill(group, options, () => element("button"), (button, [value, label]) => {
    write(button, label).setAttribute("aria-pressed", value === chosen);
    button.onclick = () => choose(value);
  });
}

export function fixed(value, decimals) {
  if (!Number.isFinite(value)) return "–";
  return value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
}

/** About three significant digits. */
export function figure(value) {
  const size = Math.abs(value);
  if (Number.isFinite(value) && size && (size >= 1e6 || size < 1e-3)) {
    return value.toExponential(1).replaceAll("-", "−");
  }
  return fixed(value, size >= 100 ? 0 : size >= 10 ? 1 : size >= 0.1 || !size ? 2 : 3);
}
