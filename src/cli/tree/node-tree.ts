/** A node of PostgreSQL's parse tree, as `debug_print_rewritten` prints it: `{VAR :varno 1 :varattno 2}`. */
export class TreeNode {
  readonly kind: string
  readonly fields = new Map<string, TreeValue>()

  constructor(kind: string) {
    this.kind = kind
  }

  node(field: string): TreeNode | undefined {
    const value = this.fields.get(field)
    return value instanceof TreeNode ? value : undefined
  }

  list(field: string): TreeValue[] {
    const value = this.fields.get(field)
    return Array.isArray(value) ? value : []
  }

  nodes(field: string): TreeNode[] {
    return this.list(field).filter((value) => value instanceof TreeNode)
  }

  text(field: string): string | undefined {
    const value = this.fields.get(field)
    return typeof value === 'string' ? value : undefined
  }

  /** NaN if there is no such field, which equals nothing. */
  number(field: string): number {
    return Number(this.text(field))
  }

  /** Whether the field is there, and neither empty nor false. */
  has(field: string): boolean {
    return (this.fields.get(field) ?? 'false') !== 'false'
  }
}

export type TreeValue = TreeNode | TreeValue[] | string | null

const TOKEN = /[(){}]|(?:\\.|[^ (){}\\])+/gs
/** PostgreSQL wraps the text at spaces. On a line of this many bytes with no space, it has cut a token in two. */
const LINE_BYTES = 78

function readValue(next: () => string, token: string): TreeValue {
  if (token === '<>') return null
  if (token === '(') {
    const items: TreeValue[] = []
    for (let item = next(); item !== ')'; item = next()) items.push(readValue(next, item))
    return items
  }
  if (token !== '{') return token
  const node = new TreeNode(next())
  for (let name = next(); name !== '}'; name = next()) {
    // A constant's bytes follow its length, as further tokens.
    if (name.startsWith(':')) node.fields.set(name.slice(1), readValue(next, next()))
    else if (name === '{' || name === '(') throw new SyntaxError('A value has no field')
  }
  return node
}

/** The queries that a statement was rewritten to. The format is internal, so a text that is unclear gives none. */
export function readTree(printed: string): TreeNode[] {
  const lines = printed.split('\n')
  if (lines.some((line) => Buffer.byteLength(line) >= LINE_BYTES && !line.includes(' ', 1))) return []
  const tokens = lines.join(' ').match(TOKEN) ?? []
  let at = 0
  const next = (): string => {
    if (at === tokens.length) throw new SyntaxError('The tree ends early')
    return tokens[at++]!
  }
  try {
    const queries = readValue(next, next())
    return Array.isArray(queries) && at === tokens.length
      ? queries.filter((query) => query instanceof TreeNode)
      : []
  } catch (error) {
    if (error instanceof SyntaxError) return []
    throw error
  }
}

/** Calls `visit` with every node in `value`, at any depth. */
export function walk(value: TreeValue, visit: (node: TreeNode) => void): void {
  if (Array.isArray(value)) for (const item of value) walk(item, visit)
  else if (value instanceof TreeNode) {
    visit(value)
    for (const child of value.fields.values()) walk(child, visit)
  }
}

/** The values of `commandType`. */
export const COMMAND = { select: 1, update: 2, insert: 3, delete: 4, merge: 5 } as const
/** The values of `rtekind`, the kind of an entry in a query's range table: the list of what it reads from. */
export const SOURCE = { relation: 0, subquery: 1, join: 2, function: 3, values: 5, cte: 6, group: 9 } as const

/** The entry of the range table that `varno` or `rtindex` refers to. */
export function sourceAt(query: TreeNode, index: number): TreeNode | undefined {
  return query.nodes('rtable')[index - 1]
}

/** The entries that make up the rows which a query gives. */
export function outputOf(query: TreeNode): TreeNode[] {
  const field = query.number('commandType') === COMMAND.select ? 'targetList' : 'returningList'
  return query.nodes(field).filter((entry) => !entry.has('resjunk'))
}

/** The type of an expression, or NaN if its node does not say. */
export function typeOf(expression: TreeNode | undefined): number {
  const field = [...(expression?.fields.keys() ?? [])].find((name) =>
    /^(?:var|const|param|result|funcresult|opresult|agg|win|case|coalesce|minmax)type$/.test(name),
  )
  return field ? expression!.number(field) : NaN
}
