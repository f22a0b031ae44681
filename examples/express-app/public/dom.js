export const byId = (id) => document.getElementById(id)

/** Strings among the children become text nodes, so nothing that a user typed is ever read as HTML. */
export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties)
  node.append(...children)
  return node
}

export const cell = (...children) => element('td', {}, ...children)
export const numberCell = (value) => element('td', { className: 'number' }, String(value))
