import type { Token } from '../../scanner/tokens.js'

/** What another loader would replace with a value, such as `@id`. Here it reaches PostgreSQL as it is. */
export interface Placeholder {
  readonly text: string
  readonly name: string
  readonly at: number
}

const NAME = String.raw`([A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)`
const FORMS = [
  // In `a <@b`, `a @@b` and `a ^@b` the sign ends an operator. Alone, it is PostgreSQL's absolute value.
  String.raw`(?<![<@^]|@-)@${NAME}`,
  String.raw`\$${NAME}`,
  String.raw`[$#]\{\s*${NAME}[^}\n]*\}`,
  String.raw`\$[(<[/]\s*${NAME}[^)>\]/\n]*[)>\]/]`,
  // In `:a!=b` and `:a!~b` the mark starts an operator.
  String.raw`:${NAME}(?:\.\w+)*!(?![=~])`,
  String.raw`:['"]${NAME}['"]`,
  String.raw`%\(${NAME}\)s\b`,
  String.raw`sqlc\s*\.\s*(?:n?arg|slice)\s*\(\s*['"@]?${NAME}['"]?\s*\)`,
]
const PLACEHOLDER = new RegExp(FORMS.join('|'), 'iy')

/** The placeholders of sqlc, pgtyped, pg-promise, psql and others, outside strings and comments. */
export function foreignPlaceholders(source: string, tokens: readonly Token[]): Placeholder[] {
  const found: Placeholder[] = []
  let end = 0
  for (const [index, { kind, start }] of tokens.entries()) {
    if (start < end || (kind !== 'symbol' && kind !== 'word')) continue
    PLACEHOLDER.lastIndex = start
    const match = PLACEHOLDER.exec(source)
    // `JSON_OBJECT('a':'b')` has a colon before a string too.
    if (!match || (/^:['"]/.test(match[0]) && followsKey(source, tokens, index))) continue
    found.push({ text: match[0], name: match.slice(1).find(Boolean)!, at: start })
    end = PLACEHOLDER.lastIndex
  }
  return found
}

function followsKey(source: string, tokens: readonly Token[], index: number): boolean {
  const before = tokens[index - 1]
  return !before || before.kind === 'string' || /[\w)"[\]]/.test(source[tokens[index]!.start - 1]!)
}

/** `userId` is the value for `@user_id` too, as other loaders rename their parameters. */
export function isKeyFor({ name }: Placeholder, key: string): boolean {
  const plain = (word: string): string => word.replaceAll('_', '').toLowerCase()
  return plain(key) === plain(name)
}

export function explainPlaceholders(placeholders: readonly Placeholder[]): string {
  const list = (texts: string[]): string => [...new Set(texts)].join(', ')
  const texts = placeholders.map(({ text }) => text)
  const verb =
    new Set(texts).size > 1 ? "are another loader's placeholders" : "is another loader's placeholder"
  return `${list(texts)} ${verb}, and would get no value. Write ${list(placeholders.map(({ name }) => `:${name}`))}.`
}
