import type { Catalog } from '../catalog.js'
import { isNotNull, type Surroundings } from './expressions.js'
import { isInEverySet, mayNullExpressions } from './grouping.js'
import { filteredColumns, isFullJoin, outerJoinsOf, type ColumnKey } from './joins.js'
import { COMMAND, outputOf, SOURCE, sourceAt, typeOf, type TreeNode } from './node-tree.js'

/** The values of a set operation's `op`, and of a variable's `varreturningtype`. */
const SET_OPERATION = { union: 1, intersect: 2, except: 3 } as const
const RETURNING = { old: 1, new: 2 } as const

/** What is the same throughout a statement. */
interface Statement {
  readonly catalog: Catalog
  /** The numbers of the parameters that take null. */
  readonly nullable: ReadonlySet<number>
}

/** One query of a statement, which may be nested in another. It answers which values are certain not to be null. */
class Level {
  readonly #statement: Statement
  readonly #query: TreeNode
  readonly #outer: { level: Level; grouped: boolean } | undefined
  readonly #outerJoins: Map<number, number[]>
  readonly #filtered: ColumnKey[]
  /** The columns of the subqueries in FROM and WITH that have been worked out. */
  readonly #known = new Map<TreeNode, boolean[]>()

  constructor(statement: Statement, query: TreeNode, outer?: { level: Level; grouped: boolean }) {
    this.#statement = statement
    this.#query = query
    this.#outer = outer
    this.#outerJoins = outerJoinsOf(query.node('jointree'))
    this.#filtered = filteredColumns(query.node('jointree'), statement.catalog)
  }

  /** For each column of the result, whether it is certain not to be null. */
  columns(): boolean[] {
    const query = this.#query
    const operation = query.node('setOperations')
    if (operation) return this.#setColumns(operation)
    const grouped = query.has('groupingSets')
    const anyMayBeNulled = grouped && mayNullExpressions(query)
    return outputOf(query).map((entry) => {
      const expression = entry.node('expr')
      if (!grouped || isInEverySet(query, entry)) return isNotNull(expression, this.#around(false))
      if (anyMayBeNulled && expression?.kind !== 'AGGREF' && expression?.kind !== 'GROUPINGFUNC') return false
      return isNotNull(expression, this.#around(true))
    })
  }

  /**
   * @param grouped Whether grouping sets have been applied, which may null any column.
   * @param join A FULL JOIN whose sides are looked at before it joins them.
   */
  #around(grouped: boolean, join?: number): Surroundings {
    const { catalog, nullable } = this.#statement
    return {
      catalog,
      query: this.#query,
      parameter: (number) => !nullable.has(number),
      column: (variable) => this.#variable(variable, variable.number('varlevelsup'), grouped, join),
      subquery: (query) => new Level(this.#statement, query, { level: this, grouped }).columns(),
      ungrouped: () => this.#around(false),
    }
  }

  #variable(variable: TreeNode, levelsUp: number, grouped: boolean, join?: number): boolean {
    if (levelsUp !== 0) {
      return (
        this.#outer !== undefined && this.#outer.level.#variable(variable, levelsUp - 1, this.#outer.grouped)
      )
    }
    const [index, column] = [variable.number('varno'), variable.number('varattno')]
    const source = sourceAt(this.#query, index)
    if (grouped || !source || !(column > 0)) return false
    if (index === this.#query.number('resultRelation')) {
      // WHERE says nothing of a row as it is after the change.
      return (
        this.#hasVersion(variable.number('varreturningtype')) && this.#sourceColumn(source, index, column)
      )
    }
    // A MERGE can act on a target row that has no source row.
    if (this.#query.number('commandType') === COMMAND.merge) return false
    if (this.#filtered.includes(`${index}.${column}`)) return true
    // If a filter proves one of a source's columns, then no outer join has replaced that source's row.
    const present =
      (this.#outerJoins.get(index) ?? []).every((outerJoin) => outerJoin === join) ||
      this.#filtered.some((key) => key.startsWith(`${index}.`))
    return present && this.#sourceColumn(source, index, column, join)
  }

  /** Whether every row that the statement changes has the version that `RETURNING old.x` or `new.x` asks for. */
  #hasVersion(version: number): boolean {
    const command = this.#query.number('commandType')
    if (version === RETURNING.old) return command === COMMAND.update || command === COMMAND.delete
    if (version === RETURNING.new) return command === COMMAND.update || command === COMMAND.insert
    return !(version > 0)
  }

  #sourceColumn(source: TreeNode, index: number, column: number, join?: number): boolean {
    const holds = (expression: unknown): boolean =>
      isNotNull(expression as TreeNode | undefined, this.#around(false, join))
    switch (source.number('rtekind')) {
      case SOURCE.relation: {
        const facts = this.#statement.catalog.column(source, column)
        return facts !== undefined && facts.neverNull && !(facts.inherited && source.has('inh'))
      }
      case SOURCE.subquery:
        return this.#subquery(source.node('subquery'))[column - 1] === true
      case SOURCE.cte:
        return this.#cte(source.text('ctename'), source.number('ctelevelsup'))[column - 1] === true
      case SOURCE.values:
        return (
          source.has('values_lists') &&
          source.list('values_lists').every((row) => Array.isArray(row) && holds(row[column - 1]))
        )
      case SOURCE.group:
        return holds(source.nodes('groupexprs')[column - 1])
      case SOURCE.function:
        return this.#functionColumn(source, column)
      case SOURCE.join: {
        const alias = source.list('joinaliasvars')[column - 1] as TreeNode | undefined
        const merged =
          isFullJoin(source) && column <= source.number('joinmergedcols') && alias?.kind === 'COALESCEEXPR'
        if (!merged) return holds(alias)
        // Each row of a FULL JOIN has at least one of its sides, and a USING column is whichever is there.
        return alias.nodes('args').every((side) => isNotNull(side, this.#around(false, index)))
      }
      default:
        return false
    }
  }

  #functionColumn(source: TreeNode, column: number): boolean {
    if (source.has('funcordinality') && column === source.node('eref')?.list('colnames').length) return true
    // Of several functions, those with fewer rows are padded with nulls.
    const [only, ...others] = source.nodes('functions')
    const id = only?.node('funcexpr')?.number('funcid') ?? NaN
    return others.length === 0 && this.#statement.catalog.functions.get(id)?.builtIn === 'generate_series'
  }

  #subquery(query: TreeNode | undefined): boolean[] {
    if (!query) return []
    if (!this.#known.has(query)) this.#known.set(query, this.#around(false).subquery(query))
    return this.#known.get(query)!
  }

  #cte(name: string | undefined, levelsUp: number): boolean[] {
    if (levelsUp !== 0) return this.#outer ? this.#outer.level.#cte(name, levelsUp - 1) : []
    const cte = this.#query.nodes('cteList').find((each) => each.text('ctename') === name)
    const query = cte?.node('ctequery')
    if (!query || !cte!.has('cterecursive') || this.#known.has(query)) return this.#subquery(query)
    // Suppose that no column is null, and give up each one that the query does not bear out, until all are.
    let supposed = outputOf(query).map(() => true)
    for (;;) {
      this.#known.set(query, supposed)
      const found = this.#around(false).subquery(query)
      if (supposed.every((notNull, at) => !notNull || found[at])) return supposed
      supposed = supposed.map((notNull, at) => notNull && found[at] === true)
    }
  }

  #setColumns(operation: TreeNode): boolean[] {
    const types = operation.list('colTypes').slice(1).map(Number)
    const [left, right] = ['larg', 'rarg'].map((side) => this.#branchColumns(operation.node(side), types))
    return types.map((_, at) => {
      const [inLeft, inRight] = [left![at] === true, right![at] === true]
      if (operation.number('op') === SET_OPERATION.intersect) return inLeft || inRight
      return operation.number('op') === SET_OPERATION.except ? inLeft : inLeft && inRight
    })
  }

  /** A branch's columns are cast to the `types` of the whole, by whatever function the database has for that. */
  #branchColumns(branch: TreeNode | undefined, types: number[]): boolean[] {
    const nested = branch?.kind === 'SETOPERATIONSTMT'
    const query = branch && sourceAt(this.#query, branch.number('rtindex'))?.node('subquery')
    const own = nested
      ? branch.list('colTypes').slice(1).map(Number)
      : query && outputOf(query).map((entry) => typeOf(entry.node('expr')))
    return (nested ? this.#setColumns(branch) : this.#subquery(query)).map(
      (notNull, at) => notNull && !this.#statement.catalog.hasOwnCast(own![at]!, types[at]!),
    )
  }
}

/** For each of a statement's `count` columns, whether it is certain not to be null. */
export function notNullColumns(
  queries: TreeNode[],
  count: number,
  catalog: Catalog,
  nullable: ReadonlySet<number>,
): boolean[] {
  // Rules can make several queries of one statement. The caller gets the rows of the one that sets its tag.
  const giving = queries.filter((query) => query.has('canSetTag') && !query.has('utilityStmt'))
  const columns = giving.length === 1 ? new Level({ catalog, nullable }, giving[0]!).columns() : []
  return columns.length === count ? columns : new Array<boolean>(count).fill(false)
}
