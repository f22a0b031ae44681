import { SOURCE, sourceAt, type TreeNode } from './node-tree.js'

/** The values of a grouping set's `kind`. */
const SIMPLE = 1
const SETS = 4

/** The keys that are in every set which `set` stands for. ROLLUP and CUBE include the empty set. */
function constantKeys(set: TreeNode): number[] {
  if (set.number('kind') === SIMPLE) return set.list('content').slice(1).map(Number)
  if (set.number('kind') !== SETS) return []
  const each = set.nodes('content').map(constantKeys)
  return each.flat().filter((key) => each.every((keys) => keys.includes(key)))
}

/** Whether ROLLUP, CUBE or GROUPING SETS never replace this entry of the target list with null. */
export function isInEverySet(query: TreeNode, entry: TreeNode): boolean {
  return query.nodes('groupingSets').flatMap(constantKeys).includes(entry.number('ressortgroupref'))
}

/**
 * Whether a key that some sets leave out is more than a column. Then any expression may turn out to equal that
 * key once the planner has simplified both, and be null with it, even `coalesce(a, 0)`.
 */
export function mayNullExpressions(query: TreeNode): boolean {
  const keys = query.nodes('groupClause').map((clause) => clause.number('tleSortGroupRef'))
  return query.nodes('targetList').some((entry) => {
    if (!keys.includes(entry.number('ressortgroupref')) || isInEverySet(query, entry)) return false
    let key = entry.node('expr')
    const source =
      key?.kind === 'VAR' && key.number('varlevelsup') === 0 && sourceAt(query, key.number('varno'))
    // From PostgreSQL 18 on, the target list refers to the keys through an entry of the range table.
    if (source && source.number('rtekind') === SOURCE.group)
      key = source.nodes('groupexprs')[key!.number('varattno') - 1]
    return key?.kind !== 'VAR' || key.number('varlevelsup') !== 0
  })
}

/** Whether each row of the result stands for at least one row of input. */
export function hasOnlyFilledGroups(query: TreeNode): boolean {
  return query.has('groupClause') && !query.has('groupingSets')
}

/** Whether it is a plain aggregate, such as `SELECT count(*) FROM t`, which gives a row even for no input. */
export function givesOneRow(query: TreeNode): boolean {
  const spoilers = ['groupClause', 'groupingSets', 'havingQual', 'limitCount', 'limitOffset', 'hasTargetSRFs']
  return query.has('hasAggs') && !spoilers.some((field) => query.has(field))
}
