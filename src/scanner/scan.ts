import { parseControl, parseModes, type Control, type Modes } from './control.js'
import { tokenize } from './tokens.js'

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

interface Reading {
  readonly commands: Command[]
  readonly hasParameters: boolean
  readonly terminated: boolean
}

/** Longer than any transaction control that we recognise. */
const PHRASE_TOKENS = 24
const ROUTINE = /^create (?:or replace )?(?:function|procedure) /
const SET_TRANSACTION = /^set (?:local |session )?transaction /

function toCommand(text: string, tokens: string[]): Command {
  const phrase = tokens.join(' ')
  const control = parseControl(phrase)
  const setting = SET_TRANSACTION.exec(phrase)
  let modes: Modes | undefined
  if (control?.kind === 'begin') modes = control.modes
  else if (setting) modes = parseModes(phrase.slice(setting[0].length))
  return { text, verb: tokens[0]!, control, modes }
}

/** A semicolon ends a command, except in parentheses (a rule's actions) and a BEGIN ATOMIC body. */
function split(text: string, backslashes: boolean): Reading {
  const commands: Command[] = []
  let tokens: string[] = []
  let start = 0
  let previous = ''
  let depth = 0
  let body: 'outside' | 'between statements' | 'in a statement' = 'outside'
  let hasParameters = false
  let terminated = true
  // With no semicolon, its first words say all that matters, however long it is.
  const single = !text.includes(';')

  for (const token of tokenize(text, backslashes)) {
    if (token.kind === 'comment') continue
    if (single && tokens.length === PHRASE_TOKENS) {
      hasParameters ||= /\$\d/.test(text)
      break
    }
    let word = token.kind === 'string' ? "'" : text.slice(token.start, token.end)
    if (token.kind === 'word') word = word.replace(/[A-Z]+/g, (upper) => upper.toLowerCase())
    else if (token.kind === 'parameter') hasParameters = true
    else if (token.kind === 'unterminated') terminated = false
    else if (word === '(') depth++
    else if (word === ')' && depth > 0) depth--

    if (word === ';' && depth === 0 && body === 'outside') {
      if (tokens.length > 0) commands.push(toCommand(text.slice(start, token.start), tokens))
      tokens = []
      start = token.end
    } else if (tokens.length < PHRASE_TOKENS) {
      tokens.push(word)
    }

    // Only an END that stands where a statement could start closes a body: any other belongs to CASE.
    if (body === 'between statements' && word === 'end') body = 'outside'
    else if (body !== 'outside') body = word === ';' ? 'between statements' : 'in a statement'
    else if (word === 'atomic' && previous === 'begin' && depth === 0 && ROUTINE.test(tokens.join(' '))) {
      body = 'between statements'
    }
    previous = word
  }
  if (tokens.length > 0) commands.push(toCommand(text.slice(start), tokens))
  return { commands, hasParameters, terminated }
}

function controlsOf({ commands }: Reading): string {
  return commands.flatMap((command) => (command.control ? [command.text] : [])).join(';')
}

function scanAnew(text: string): Scan {
  const reading = split(text, false)
  const { commands, hasParameters } = reading
  if (text.includes('\\') && text.includes(';')) {
    // A server setting decides what a backslash means. Control hidden by one reading still counts.
    const other = split(text, true)
    if (other.terminated && controlsOf(other) !== '' && controlsOf(other) !== controlsOf(reading)) {
      commands.splice(0, Infinity, { text, verb: '', control: { kind: 'other' }, modes: undefined })
    }
  }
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
