// Every name reaches the page through h or textContent, and so as text.

export const $ = id => document.getElementById(id);

const present = children => children.flat(Infinity).filter(child => child || child === 0);

function setAttribute(element, name, value) {
  if (name === 'style') element.style.cssText = value; // the policy forbids the attribute
  else element.setAttribute(name, value);
}

// h makes an element, as in h('p.quiet', {title: 'why'}, 'text').
export function h(kind, attributes, ...children) {
  const [tag, ...classes] = kind.split('.');
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) setAttribute(element, name, value);
  }
  element.append(...present(children));
  return element;
}

// draw changes only what differs, so that a poll does not take away the focus,
// a selection or a click that is under way.
export function draw(parent, ...children) {
  const wanted = present(children).map(child => child instanceof Node ? child : new Text(child));
  const spare = [...parent.childNodes];
  const nodes = wanted.map(node => {
    const at = spare.findIndex(old => old.nodeName === node.nodeName && old.dataset?.key === node.dataset?.key);
    return at < 0 ? node : update(spare.splice(at, 1)[0], node);
  });
  spare.forEach(node => node.remove());
  nodes.forEach((node, i) => {
    if (parent.childNodes[i] !== node) parent.insertBefore(node, parent.childNodes[i] ?? null);
  });
}

function update(old, node) {
  if (old.isEqualNode(node)) return old;
  if (node instanceof Text) {
    old.data = node.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const {name, value} of node.attributes) setAttribute(old, name, value);
  draw(old, [...node.childNodes]);
  return old;
}

// onClick listens on a parent, since what is drawn in it comes and goes.
export function onClick(parent, selector, act) {
  parent.addEventListener('click', event => {
    const target = event.target.closest(selector);
    if (target) act(target, event);
  });
}
