// Whatever comes from the agent enters the page as a text node. The content security policy forbids any other way.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat().filter(Boolean));
  return node;
}

export const element = (name, attributes, ...children) => filled(document.createElement(name), attributes, children);

export const shape = (name, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function update(old, wanted) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== wanted.data) old.data = wanted.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  arrange(old, [...wanted.childNodes]);
}

function arrange(parent, wanted) {
  const spare = new Map();
  for (const node of parent.childNodes) spare.set(identity(node), [...(spare.get(identity(node)) ?? []), node]);
  const nodes = wanted.map((node) => {
    const old = spare.get(identity(node))?.shift();
    if (old) update(old, node);
    return old ?? node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  nodes.forEach((node, place) => {
    if (parent.childNodes[place] !== node) parent.insertBefore(node, parent.childNodes[place] ?? null);
  });
}

// Changes the nodes that are there, matched by `data-key`, so that focus and selected text outlast an update.
// If the focused one has moved or gone, the focus returns to it, or to the nearest that held it.
export function patch(parent, ...wanted) {
  const holders = [];
  for (let node = document.activeElement; parent.contains(node); node = node.parentElement) holders.push(node);
  arrange(parent, wanted.flat().filter(Boolean));
  if (holders.length && document.activeElement !== holders[0]) {
    holders.find((node) => node.isConnected && node.matches("a, button, [tabindex]"))?.focus({ preventScroll: true });
  }
}
