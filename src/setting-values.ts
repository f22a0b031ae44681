// How PostgreSQL reads the names and values of settings, where that matters for sending them.
import type { Modes } from './scanner/control.js'
import { warnOnce } from './warnings.js'

const NAME = /^[a-z_\u0080-\uffff][\w$\u0080-\uffff]*(\.[a-z_\u0080-\uffff][\w$\u0080-\uffff]*)*$/i
/** SET would cut a longer part of a name short, and `set_config` would not. */
const MAX_NAME_BYTES = 63
/** SET takes these as a list of names, where `set_config` takes one text. */
const LISTS = /^(search_path|temp_tablespaces|(local|session)_preload_libraries)$/i
const LIST_ITEM = /[ \t\n\r\f]*(?:"((?:[^"]|"")*)"|([^ \t\n\r\f\v,"][^ \t\n\r\f\v,]*))[ \t\n\r\f]*(,|$)/y
const MODE = /^(?:default_)?transaction_(isolation|read_only|deferrable)$/i
const ISOLATION = /^(serializable|repeatable read|read committed|read uncommitted)$/i
const TRUE = /^(t|tr|tru|true|y|ye|yes|on|1)$/i
const FALSE = /^(f|fa|fal|fals|false|n|no|of|off|0)$/i
/** These act only between transactions or when a connection opens, and settings last for one transaction. */
const WITHOUT_EFFECT = /^(idle_session_timeout|(local|session)_preload_libraries)$/i

/** PostgreSQL reads a name without regard to the case of its ASCII letters. */
export function foldName(name: string): string {
  return name.replace(/[A-Z]+/g, (upper) => upper.toLowerCase())
}

function invalid(name: string, expected: string): TypeError {
  return new TypeError(`settings: the value of "${name}" must be ${expected}`)
}

/** The names in the value of a setting such as `search_path`, or `undefined` for any other setting. */
export function listItems(name: string, value: string): string[] | undefined {
  if (!LISTS.test(name)) return undefined
  if (/^[ \t\n\r\f]*$/.test(value)) return ['']
  const items: string[] = []
  LIST_ITEM.lastIndex = 0
  for (let match; (match = LIST_ITEM.exec(value));) {
    items.push(match[1]?.replaceAll('""', '"') ?? foldName(match[2]!))
    if (match[3] === '') return items
  }
  throw invalid(name, 'names with commas between them. Put a name that holds a space in double quotes')
}

/** The transaction modes that the settings ask for. `transaction_x` wins over `default_transaction_x`. */
export function modesOf(settings: Readonly<Record<string, string>>): Modes {
  const modes: Modes = {}
  for (const name of Object.keys(settings)) {
    const mode = MODE.exec(name)?.[1]?.toLowerCase()
    if (!mode) continue
    const value = settings[name]!
    const wins = !/^default_/i.test(name)
    if (mode === 'isolation') {
      if (!ISOLATION.test(value)) throw invalid(name, "an isolation level, such as 'serializable'")
      if (wins || !modes.isolation) modes.isolation = value.toLowerCase()
    } else {
      if (!TRUE.test(value) && !FALSE.test(value)) throw invalid(name, "'on' or 'off'")
      const key = mode === 'read_only' ? 'readOnly' : 'deferrable'
      if (wins || modes[key] === undefined) modes[key] = TRUE.test(value)
    }
  }
  return modes
}

/** Throws a TypeError that names the setting if it is malformed, or could not have one effect by every route. */
export function checkSetting(name: string, value: unknown): void {
  const tooLong =
    name.length > MAX_NAME_BYTES / 3 &&
    name.split('.').some((part) => Buffer.byteLength(part) > MAX_NAME_BYTES)
  if (!NAME.test(name) || tooLong) {
    throw new TypeError(`settings: ${JSON.stringify(name)} is not the name of a PostgreSQL setting`)
  }
  if (typeof value !== 'string' || value.includes('\0'))
    throw invalid(name, 'a string without NUL characters')
  if (name.includes('.')) return
  listItems(name, value)
  modesOf({ [name]: value })
  if (foldName(name) === 'client_encoding' && !/^(utf-?8|unicode)$/i.test(value)) {
    throw invalid(name, "'UTF8', since pg sends and reads all text in that encoding")
  }
  if (WITHOUT_EFFECT.test(name)) {
    warnOnce(
      'SETTING_WITHOUT_EFFECT',
      `settings: "${name}" does nothing here. Set it on the role or in the pool's config.`,
    )
  }
}
