import type { Catalog } from '../catalog.js'
import { COMMAND, outputOf, SOURCE, sourceAt, TreeNode, walk, type TreeValue } from './node-tree.js'

const CASTS = ['RELABELTYPE', 'COERCEVIAIO', 'COERCETODOMAIN', 'ARRAYCOERCEEXPR', 'COLLATEEXPR']
/** The values of `funcformat` for a cast that is written, and for one that is implied. */
const CAST_FORMATS = [1, 2]
const WRITING: number[] = [COMMAND.insert, COMMAND.update, COMMAND.merge]

/** The parameters that become a query's column unchanged. */
function parametersInColumn(query: TreeNode | undefined, column: number): number[] {
  if (!query) return []
  if (!query.has('setOperations')) return parametersIn(outputOf(query)[column - 1]?.node('expr'), query)
  return query.nodes('rtable').flatMap((branch) => parametersInColumn(branch.node('subquery'), column))
}

/** The parameters that an expression is, but for casts. It may take them from a VALUES list or a subquery. */
function parametersIn(expression: TreeValue | undefined, query: TreeNode): number[] {
  if (!(expression instanceof TreeNode)) return []
  if (expression.kind === 'PARAM')
    return expression.number('paramkind') === 0 ? [expression.number('paramid')] : []
  if (CASTS.includes(expression.kind)) return parametersIn(expression.node('arg'), query)
  if (CAST_FORMATS.includes(expression.number('funcformat')))
    return parametersIn(expression.nodes('args')[0], query)
  if (expression.kind !== 'VAR' || expression.number('varlevelsup') !== 0) return []
  const [source, column] = [sourceAt(query, expression.number('varno')), expression.number('varattno')]
  if (source?.number('rtekind') === SOURCE.cte && source.number('ctelevelsup') === 0) {
    const cte = query.nodes('cteList').find((each) => each.text('ctename') === source.text('ctename'))
    return parametersInColumn(cte?.node('ctequery'), column)
  }
  if (source?.number('rtekind') !== SOURCE.values) return parametersInColumn(source?.node('subquery'), column)
  return source
    .list('values_lists')
    .flatMap((row) => (Array.isArray(row) ? parametersIn(row[column - 1], query) : []))
}

/** The parameters that a statement writes to a nullable column, and to no column that refuses null. */
export function nullableParameters(queries: TreeNode[], catalog: Catalog): Set<number> {
  const [accepted, refused] = [new Set<number>(), new Set<number>()]
  walk(queries, (query) => {
    if (query.kind !== 'QUERY' || !WRITING.includes(query.number('commandType'))) return
    const table = sourceAt(query, query.number('resultRelation'))
    const assignments = [
      ...query.nodes('targetList'),
      ...(query.node('onConflict')?.nodes('onConflictSet') ?? []),
      ...query.nodes('mergeActionList').flatMap((action) => action.nodes('targetList')),
    ]
    for (const entry of assignments) {
      const column = table && !entry.has('resjunk') && catalog.column(table, entry.number('resno'))
      if (!column) continue
      for (const number of parametersIn(entry.node('expr'), query))
        (column.refusesNull ? refused : accepted).add(number)
    }
  })
  return new Set([...accepted].filter((number) => !refused.has(number)))
}
