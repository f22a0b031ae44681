import type { Catalog } from '../catalog.js'
import { aggregateNeeds, functionNeeds, isTotalOperator } from './built-ins.js'
import { givesOneRow, hasOnlyFilledGroups } from './grouping.js'
import { typeOf, type TreeNode } from './node-tree.js'

/** What an expression needs to know of the query around it. Each answer is "certainly not null". */
export interface Surroundings {
  readonly catalog: Catalog
  readonly query: TreeNode
  parameter(number: number): boolean
  column(variable: TreeNode): boolean
  subquery(query: TreeNode): boolean[]
  /** The same query's rows before they are grouped, which is what an aggregate sees. */
  ungrouped(): Surroundings
}

const TEXT_OID = 25
/** The values of `subLinkType`. */
const SUBLINK = { exists: 0, scalar: 4, array: 6 } as const
/** The last of CURRENT_DATE and its kin, and the only one that can be null. */
const CURRENT_SCHEMA = 14
/** The bit of `frameOptions` that says that a window has a frame clause. Without one, it holds the current row. */
const OWN_FRAME = 1

function aggregateIsNotNull(call: TreeNode, around: Surroundings): boolean {
  const isWindow = call.kind === 'WINDOWFUNC'
  const needs = aggregateNeeds(around.catalog.functions.get(call.number(isWindow ? 'winfnoid' : 'aggfnoid')))
  if (needs === 'nothing') return true
  if (needs === 'unknown' || call.has('aggfilter')) return false
  const [first] = call.nodes('args')
  if (isWindow) {
    const window = around.query
      .nodes('windowClause')
      .find((each) => each.number('winref') === call.number('winref'))
    const holdsRow =
      window !== undefined && window.number('frameOptions') % 2 !== OWN_FRAME && window.has('frameOptions')
    return holdsRow && (needs === 'a row' || isNotNull(first, around))
  }
  if (call.number('agglevelsup') !== 0 || !hasOnlyFilledGroups(around.query)) return false
  return needs === 'a row' || isNotNull(first?.node('expr'), around.ungrouped())
}

function operatorIsTotal(call: TreeNode, { catalog }: Surroundings): boolean {
  const facts = catalog.operators.get(call.number('opno'))
  if (!isTotalOperator(facts)) return false
  // `text || anything` casts its operand, with whatever function the database has for that.
  const casts = facts!.argumentTypes.includes('anynonarray')
  return !casts || !call.nodes('args').some((operand) => catalog.hasOwnCast(typeOf(operand), TEXT_OID))
}

function sublinkIsNotNull(sublink: TreeNode, around: Surroundings): boolean {
  const [kind, query] = [sublink.number('subLinkType'), sublink.node('subselect')]
  if (kind === SUBLINK.exists || kind === SUBLINK.array) return true
  return (
    kind === SUBLINK.scalar && query !== undefined && givesOneRow(query) && around.subquery(query)[0] === true
  )
}

/** Whether an expression is certain not to be null. For a node that is not known here, it is not. */
export function isNotNull(expression: TreeNode | undefined, around: Surroundings): boolean {
  if (!expression) return false
  const holds = (inner: TreeNode | undefined): boolean => isNotNull(inner, around)
  const args = expression.nodes('args')
  switch (expression.kind) {
    case 'CONST':
      return expression.text('constisnull') === 'false'
    case 'PARAM':
      return expression.number('paramkind') === 0 && around.parameter(expression.number('paramid'))
    case 'VAR':
      return around.column(expression)
    case 'NULLTEST':
    case 'BOOLEANTEST':
    case 'ARRAYEXPR':
    case 'ROWEXPR':
    case 'GROUPINGFUNC':
      return true
    case 'RELABELTYPE':
    case 'COERCEVIAIO':
    case 'COERCETODOMAIN':
    case 'ARRAYCOERCEEXPR':
    case 'COLLATEEXPR':
    case 'NAMEDARGEXPR':
      return holds(expression.node('arg'))
    case 'SQLVALUEFUNCTION':
      return expression.number('op') < CURRENT_SCHEMA
    case 'COALESCEEXPR':
    case 'MINMAXEXPR':
      return args.some(holds)
    case 'BOOLEXPR':
      return args.every(holds)
    case 'CASEEXPR':
      return holds(expression.node('defresult')) && args.every((branch) => holds(branch.node('result')))
    case 'DISTINCTEXPR':
      return operatorIsTotal(expression, around)
    case 'OPEXPR':
      return operatorIsTotal(expression, around) && args.every(holds)
    case 'SCALARARRAYOPEXPR': {
      const [value, list] = args
      const listHolds = list?.kind === 'ARRAYEXPR' && !list.has('multidims') && holds(list)
      return (
        operatorIsTotal(expression, around) &&
        holds(value) &&
        listHolds &&
        list.nodes('elements').every(holds)
      )
    }
    case 'FUNCEXPR': {
      // Beside a longer set, a function's set is padded with nulls.
      if (expression.has('funcretset')) return false
      const needs = functionNeeds(around.catalog.functions.get(expression.number('funcid')))
      if (needs === 'nothing' && !expression.has('funcvariadic')) return true
      return needs !== 'unknown' && args.every(holds)
    }
    case 'AGGREF':
    case 'WINDOWFUNC':
      return aggregateIsNotNull(expression, around)
    case 'SUBLINK':
      return sublinkIsNotNull(expression, around)
    default:
      return false
  }
}
