import { quoteName } from '../../query/sql.js'
import type { Bindings } from './bindings.js'
import { allChildren, child, children, keyOf, nameOf, unwrapped, type SyntaxNode } from './syntax.js'

/** Part of what a tag builds, as far as the source shows. `at` is an offset in the source. */
export type Piece =
  /** `written` is the source of a template's text, whose escapes make it longer than `text`. */
  | { kind: 'text'; at: number; text: string; written?: string }
  /** Unless its origin is `certain`, it may turn out to be a fragment. */
  | { kind: 'value'; at: number; origin: 'certain' | 'local' | 'imported' }
  | { kind: 'choice'; condition: string; branches: [Piece[], Piece[]] }
  /** SQL that is only known at run time. */
  | { kind: 'dynamic'; at: number; end: number }
  /** A tag, or the call of a helper, with what it builds. */
  | { kind: 'tag'; node: SyntaxNode; pieces: Piece[] }

/** Libraries with an `sql` tag of their own, whose interpolations mean other things. */
const OTHER_LIBRARIES =
  /^(?:drizzle-orm|kysely|slonik|postgres|bun|sql-template-(?:strings|tag)|@(?:vercel|databases|sequelize|mikro-orm|pgtyped|ts-safeql|prisma)\/[^/]+)(?:\/|$)/
const PLAIN_VALUE =
  /^(?:\w+Literal|(?:Binary|Unary|Update|Array|Object|New)Expression|TS(?:String|Number|Boolean|BigInt|Null)Keyword|TSArrayType)$/

/** Works out what the `sql` tags of one source file build. */
export class Expander {
  readonly #source: string
  readonly #bindings: Bindings
  /** The expressions being expanded, so that one which refers to itself ends. */
  readonly #open = new Set<SyntaxNode>()

  constructor(source: string, bindings: Bindings) {
    this.#source = source
    this.#bindings = bindings
  }

  /** Whether an expression is the `sql` tag. One that comes by way of the project's own modules is known by name. */
  isSql(node: SyntaxNode | undefined): boolean {
    if (!node) return false
    const isMember = node.type === 'MemberExpression'
    const imported = this.#bindings.find(isMember ? child(node, 'object')! : node)?.imported
    const name = isMember ? keyOf(node) : imported && imported.name !== '*' ? imported.name : nameOf(node)
    return (
      name === 'sql' && (!isMember || imported !== undefined) && !OTHER_LIBRARIES.test(imported?.from ?? '')
    )
  }

  expand(given: SyntaxNode): Piece[] {
    const node = unwrapped(given)
    if (this.#open.has(node)) return this.#dynamic(node)
    this.#open.add(node)
    const pieces = this.#expandAnew(node)
    this.#open.delete(node)
    return pieces
  }

  #expandAnew(node: SyntaxNode): Piece[] {
    const callee = child(node, 'callee')
    if (node.type === 'TaggedTemplateExpression' && this.isSql(child(node, 'tag')))
      return this.#template(node)
    if (callee && this.isSql(child(callee, 'object')))
      return this.#helper(node, keyOf(callee)) ?? this.#dynamic(node)
    if (PLAIN_VALUE.test(node.type)) return [{ kind: 'value', at: node.start, origin: 'certain' }]
    if (node.type === 'ConditionalExpression' && this.#mentionsSql(node)) {
      const { start, end } = child(node, 'test')!
      const [yes, no] = [child(node, 'consequent')!, child(node, 'alternate')!]
      return [
        {
          kind: 'choice',
          condition: this.#source.slice(start, end),
          branches: [this.expand(yes), this.expand(no)],
        },
      ]
    }
    const binding = this.#bindings.find(node)
    if (binding?.value && !binding.mutable) {
      const pieces = this.expand(binding.value)
      if (pieces[0]?.kind !== 'value') return pieces[0]?.kind === 'dynamic' ? this.#dynamic(node) : pieces
      return [{ ...pieces[0], at: node.start }]
    }
    if (this.#mentionsSql(node)) return this.#dynamic(node)
    let root = node
    for (let inner; (inner = child(root, 'callee') ?? child(root, 'object'));) root = inner
    const origin = this.#bindings.find(root)?.imported ? 'imported' : 'local'
    return [
      {
        kind: 'value',
        at: node.start,
        origin: PLAIN_VALUE.test(binding?.annotation?.type ?? '') ? 'certain' : origin,
      },
    ]
  }

  /** Whether an expression may give a fragment, going by what it and the declarations behind it hold. */
  #mentionsSql(node: SyntaxNode, seen = new Set<SyntaxNode>()): boolean {
    if (seen.has(node)) return false
    seen.add(node)
    if (this.isSql(node) || (node.type === 'TSTypeReference' && nameOf(child(node, 'typeName')) === 'Sql'))
      return true
    // What is awaited is the result of a query, not the query.
    if (node.type === 'AwaitExpression' || node.async === true) return false
    const binding = this.#bindings.find(node)
    const inner = allChildren(node).filter(
      (each) => node.computed || (each !== node.property && each !== node.key),
    )
    return [...inner, binding?.value, binding?.annotation].some(
      (each) => each && each !== node.test && this.#mentionsSql(each, seen),
    )
  }

  #dynamic({ start, end }: SyntaxNode): Piece[] {
    return [{ kind: 'dynamic', at: start, end }]
  }

  #template(node: SyntaxNode): Piece[] {
    const template = child(node, 'quasi')
    const expressions = children(template, 'expressions')
    const pieces = children(template, 'quasis').flatMap(({ start, value }, index): Piece[] => {
      const { raw, cooked } = value as { raw: string; cooked: string | null }
      const expression = expressions[index]
      return [
        { kind: 'text', at: start, text: cooked ?? raw, written: raw },
        ...(expression ? this.expand(expression) : []),
      ]
    })
    return [{ kind: 'tag', node, pieces }]
  }

  /** A string that is written out, or is the value of a constant. */
  #constantText(node: SyntaxNode | undefined): string | undefined {
    const binding = node && this.#bindings.find(node)
    const value = binding?.value && !binding.mutable ? unwrapped(binding.value) : node
    if (value?.type === 'StringLiteral') return nameOf(value)
    const [only, more] = children(value, 'quasis')
    return more ? undefined : (only?.value as { cooked: string } | undefined)?.cooked
  }

  /** What a call such as `sql.set({ a })` builds, if its arguments are written out. */
  #helper(call: SyntaxNode, helper: string | undefined): Piece[] | undefined {
    const args = children(call, 'arguments').map(unwrapped)
    const text = (sql: string, at = call.start): Piece => ({ kind: 'text', at, text: sql })
    const joined = (items: Piece[][], between = [text(', ')]): Piece[] =>
      items.flatMap((item, index) => (index > 0 ? [...between, ...item] : item))
    const texts = args.map((argument) => this.#constantText(argument))
    const items = args[0]?.type === 'ArrayExpression' ? children(args[0], 'elements') : undefined
    if (items?.some(({ type }) => type === 'SpreadElement')) return undefined

    if (helper === 'json')
      return [
        {
          kind: 'tag',
          node: call,
          pieces: [{ kind: 'value', at: call.start, origin: 'certain' }, text('::jsonb')],
        },
      ]
    if (helper === 'raw' || helper === 'identifier') {
      if (texts.length === 0 || texts.includes(undefined)) return undefined
      return [text(helper === 'raw' ? texts[0]! : (texts as string[]).map(quoteName).join('.'))]
    }
    if (helper === 'join') {
      const between = !args[1]
        ? undefined
        : texts[1] === undefined
          ? this.expand(args[1])
          : [text(` ${texts[1]} `)]
      if (!items || between?.[0]?.kind === 'value') return undefined
      return [
        {
          kind: 'tag',
          node: call,
          pieces: joined(
            items.map((item) => this.expand(item)),
            between,
          ),
        },
      ]
    }
    // Every row has the same keys, so the first stands for them all.
    const row = helper === 'insert' && items ? items[0] : args[0]
    const properties = row?.type === 'ObjectExpression' ? children(row, 'properties') : []
    if (properties.length === 0 || properties.some((each) => each.type !== 'ObjectProperty' || !keyOf(each)))
      return undefined
    const columns = properties.map((each) => [text(quoteName(keyOf(each)!), each.start)])
    const values = properties.map((each) => this.expand(child(each, 'value')!))
    if (helper === 'set') return joined(columns.map((column, at) => [...column, text(' = '), ...values[at]!]))
    return helper === 'insert'
      ? [text('('), ...joined(columns), text(') VALUES ('), ...joined(values), text(')')]
      : undefined
  }
}
