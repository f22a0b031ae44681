import { spell } from '../../scanner/split.js'
import { tokenize } from '../../scanner/tokens.js'
import { warnOnce } from '../../warnings.js'

/** The numbers of the parameters that are a whole item of `IN (...)` or `ARRAY[...]`, with no cast. */
export function listItemsOf(text: string): number[] {
  if (!/\b(?:in|array)\b/i.test(text)) return []
  const words = [...tokenize(text)]
    .filter(({ kind }) => kind !== 'comment')
    .map((token) => spell(text, token))
  const found: number[] = []
  /** For each open bracket, whether it holds a list. */
  const open: boolean[] = []
  for (const [at, word] of words.entries()) {
    const [before = '', after = ''] = [words[at - 1], words[at + 1]]
    const isItem = open.at(-1) && ['(', '[', ','].includes(before) && [')', ']', ','].includes(after)
    if (word === '(') open.push(before === 'in' && !['select', 'with', 'values'].includes(after))
    else if (word === '[') open.push(before === 'array')
    else if (word === ')' || word === ']') open.pop()
    else if (isItem && /^\$\d/.test(word)) found.push(Number(word.slice(1)))
  }
  return found
}

/** `pg` sends a Set or a Map as JSON, which is `{}` whatever it holds. PostgreSQL reads that as an empty array. */
function losesItems(value: unknown): boolean {
  return (value instanceof Set || value instanceof Map) && !('toJSON' in value || 'toPostgres' in value)
}

/** Warns of a collection that PostgreSQL would not see as one. `listItems` is only called if there is an array. */
export function warnOfCollections(
  where: string,
  values: readonly unknown[],
  listItems: () => number[],
): void {
  let hasArray = false
  for (const value of values) {
    if (typeof value !== 'object') continue
    if (Array.isArray(value)) hasArray = true
    else if (losesItems(value)) {
      warnOnce('SET_OR_MAP', `${where}: a Set or a Map is sent as {}, without its items. Pass an array.`)
    }
  }
  if (hasArray && listItems().some((number) => Array.isArray(values[number - 1]))) {
    warnOnce(
      'ARRAY_IN_LIST',
      `${where}: an array in IN (...) or ARRAY[...] is one item of that list, not its items. Write = ANY(list) ` +
        'for IN, and <> ALL(list) for NOT IN. If one item is what you mean, cast the parameter to its array type.',
    )
  }
}
