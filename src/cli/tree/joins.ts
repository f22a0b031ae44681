import type { Catalog } from '../catalog.js'
import type { TreeNode } from './node-tree.js'

const JOIN = { inner: 0, left: 1, full: 2, right: 3 } as const
/** The values of `nulltesttype` and `subLinkType` that matter here. */
const IS_NOT_NULL = 1
const ANY_SUBLINK = 2

/** A column of one of a query's sources, as `source.column`. */
export type ColumnKey = `${number}.${number}`

export function isFullJoin(join: TreeNode): boolean {
  return join.number('jointype') === JOIN.full
}

/** The sides of a join whose rows are never replaced by nulls. A kind that is not known has none. */
function keptSides(join: TreeNode): string[] {
  const kind = join.number('jointype')
  if (kind === JOIN.inner) return ['larg', 'rarg']
  if (kind === JOIN.left) return ['larg']
  return kind === JOIN.right ? ['rarg'] : []
}

/** For each source in a FROM clause, the outer joins that can replace its row with nulls. */
export function outerJoinsOf(from: TreeNode | undefined): Map<number, number[]> {
  const found = new Map<number, number[]>()
  const visit = (node: TreeNode | undefined, above: number[]): void => {
    if (!node) return
    found.set(node.number('rtindex'), above)
    for (const item of node.nodes('fromlist')) visit(item, above)
    for (const side of ['larg', 'rarg']) {
      visit(node.node(side), keptSides(node).includes(side) ? above : [...above, node.number('rtindex')])
    }
  }
  visit(from, [])
  return found
}

/** The columns that are not null wherever `expression` is not. */
function columnsBehind(expression: TreeNode | undefined, catalog: Catalog): ColumnKey[] {
  const behind = (argument: TreeNode | undefined): ColumnKey[] => columnsBehind(argument, catalog)
  switch (expression?.kind) {
    case 'VAR':
      if (expression.number('varlevelsup') !== 0) return []
      return [`${expression.number('varno')}.${expression.number('varattno')}`]
    case 'RELABELTYPE':
    case 'COLLATEEXPR':
      return behind(expression.node('arg'))
    case 'OPEXPR':
    case 'FUNCEXPR': {
      const id = expression.number(expression.kind === 'OPEXPR' ? 'opfuncid' : 'funcid')
      return catalog.functions.get(id)?.strict ? expression.nodes('args').flatMap(behind) : []
    }
    default:
      return []
  }
}

/** The columns that are not null wherever `condition` is true. */
function columnsProvenBy(condition: TreeNode | undefined, catalog: Catalog): ColumnKey[] {
  switch (condition?.kind) {
    case 'BOOLEXPR': {
      const args = condition.nodes('args')
      if (condition.text('boolop') === 'not') return columnsBehind(args[0], catalog)
      const each = args.map((argument) => columnsProvenBy(argument, catalog))
      if (condition.text('boolop') === 'and') return each.flat()
      return each.flat().filter((key) => each.every((keys) => keys.includes(key)))
    }
    case 'NULLTEST':
      return condition.number('nulltesttype') === IS_NOT_NULL
        ? columnsBehind(condition.node('arg'), catalog)
        : []
    case 'SCALARARRAYOPEXPR':
      // `x <> ALL` of an empty array is true even for a null.
      if (!condition.has('useOr') || !catalog.functions.get(condition.number('opfuncid'))?.strict) return []
      return columnsBehind(condition.nodes('args')[0], catalog)
    case 'SUBLINK':
      if (condition.number('subLinkType') !== ANY_SUBLINK) return []
      return columnsProvenBy(condition.node('testexpr'), catalog)
    default:
      return columnsBehind(condition, catalog)
  }
}

/** The columns that WHERE and the conditions of inner joins let through only if they are not null. */
export function filteredColumns(from: TreeNode | undefined, catalog: Catalog): ColumnKey[] {
  if (from?.kind !== 'FROMEXPR' && from?.kind !== 'JOINEXPR') return []
  const parts =
    from.kind === 'FROMEXPR' ? from.nodes('fromlist') : keptSides(from).map((side) => from.node(side))
  const filters = from.kind === 'FROMEXPR' || from.number('jointype') === JOIN.inner
  return [
    ...parts.flatMap((part) => filteredColumns(part, catalog)),
    ...(filters ? columnsProvenBy(from.node('quals'), catalog) : []),
  ]
}
