import { mayHideControl } from './backslashes.js'
import { parseControl, parseModes, type Control, type Modes } from './control.js'
import { split, type Span } from './split.js'

/** One of the commands, separated by semicolons, that a text holds. */
export interface Command {
  readonly text: string
  /** Its first word, in lower case. */
  readonly verb: string
  readonly control: Control | undefined
  /** What a BEGIN or SET TRANSACTION asks for. */
  readonly modes: Modes | undefined
}

export interface Scan {
  readonly commands: readonly Command[]
  readonly hasControl: boolean
  /** If false, it has none. */
  readonly hasParameters: boolean
  readonly hasCopy: boolean
  readonly setsModes: boolean
}

const SET_TRANSACTION = /^set (?:local |session )?transaction /

function toCommand(text: string, { start, end, words }: Span): Command {
  const phrase = words.join(' ')
  const control = parseControl(phrase)
  const setting = SET_TRANSACTION.exec(phrase)
  let modes: Modes | undefined
  if (control?.kind === 'begin') modes = control.modes
  else if (setting) modes = parseModes(phrase.slice(setting[0].length))
  return { text: text.slice(start, end), verb: words[0]!, control, modes }
}

function scanAnew(text: string): Scan {
  const { spans, hasParameters } = split(text)
  const commands: Command[] = mayHideControl(text, spans)
    ? [{ text, verb: '', control: { kind: 'other' }, modes: undefined }]
    : spans.map((span) => toCommand(text, span))
  return {
    commands,
    hasParameters,
    hasControl: commands.some((command) => command.control),
    hasCopy: commands.some((command) => command.verb === 'copy'),
    setsModes: commands.some((command) => command.modes),
  }
}

const REMEMBERED_TEXTS = 1000
const LONGEST_REMEMBERED = 8192
const remembered = new Map<string, Scan>()

/** What a text of SQL holds, as far as it matters for sending it. */
export function scan(text: string): Scan {
  let found = remembered.get(text)
  if (found) return found
  found = scanAnew(text)
  if (text.length <= LONGEST_REMEMBERED) {
    if (remembered.size === REMEMBERED_TEXTS) remembered.clear()
    remembered.set(text, found)
  }
  return found
}
