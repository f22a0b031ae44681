/** What BEGIN and SET TRANSACTION can ask for. */
export interface Modes {
  isolation?: string | undefined
  readOnly?: boolean | undefined
  deferrable?: boolean | undefined
}

/** A statement that opens or ends a transaction or a savepoint. */
export type Control =
  | { readonly kind: 'begin'; readonly modes: Modes }
  | { readonly kind: 'commit' | 'rollback' }
  | { readonly kind: 'savepoint' | 'release' | 'rollback to'; readonly name: string }
  /** Two-phase commit, AND CHAIN, or bad syntax: nothing that a savepoint could stand in for. */
  | { readonly kind: 'other' }

const MODE =
  /^ ?,? ?(?:isolation level (serializable|repeatable read|read committed|read uncommitted)|read (only|write)|(not )?deferrable)/
const NAME = String.raw`([a-z_\u0080-\uffff][^ ]*|"(?:[^"]|"")+")`
const BEGIN = /^(?:begin(?: work| transaction)?|start transaction)(?= |$)/
const FINISH = /^(commit|end|rollback|abort)(?: work| transaction)?(?: and no chain)?$/
const NAMED = new RegExp(
  `^(?:(savepoint)|(release)(?: savepoint)?|rollback(?: work| transaction)? to(?: savepoint)?) ${NAME}$`,
)
const ANY =
  /^(?:begin|start|commit|end|rollback|abort|savepoint|release)(?: |$)|^prepare transaction (?!as |\()/

/** Reads a list of transaction modes. Gives `undefined` if the text is anything else. */
export function parseModes(phrase: string): Modes | undefined {
  const modes: Modes = {}
  for (let rest = phrase; rest !== '';) {
    const match = MODE.exec(rest)
    if (!match) return undefined
    if (match[1]) modes.isolation = match[1]
    else if (match[2]) modes.readOnly = match[2] === 'only'
    else modes.deferrable = !match[3]
    rest = rest.slice(match[0].length)
  }
  return modes
}

/** The text that follows BEGIN or SET TRANSACTION, with a leading space. */
export function spellModes({ isolation, readOnly, deferrable }: Modes): string {
  return (
    (isolation ? ` ISOLATION LEVEL ${isolation.toUpperCase()}` : '') +
    (readOnly === undefined ? '' : ` READ ${readOnly ? 'ONLY' : 'WRITE'}`) +
    (deferrable === undefined ? '' : ` ${deferrable ? '' : 'NOT '}DEFERRABLE`)
  )
}

/** `phrase` is a statement's tokens joined by spaces, with words in lower case and strings as `'`. */
export function parseControl(phrase: string): Control | undefined {
  if (!ANY.test(phrase)) return undefined
  let match: RegExpExecArray | null
  if ((match = BEGIN.exec(phrase))) {
    const modes = parseModes(phrase.slice(match[0].length))
    if (modes) return { kind: 'begin', modes }
  } else if ((match = FINISH.exec(phrase))) {
    return { kind: match[1] === 'commit' || match[1] === 'end' ? 'commit' : 'rollback' }
  } else if ((match = NAMED.exec(phrase))) {
    const name = match[3]!.startsWith('"') ? match[3]!.slice(1, -1).replaceAll('""', '"') : match[3]!
    return { kind: match[1] ? 'savepoint' : match[2] ? 'release' : 'rollback to', name }
  }
  return { kind: 'other' }
}
