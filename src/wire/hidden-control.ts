import { TransactionControl } from '../errors.js'
import { scan } from '../scanner/scan.js'
import { tokenize } from '../scanner/tokens.js'
import { preparedTextOf, type Client } from './pg-private.js'
import type { Statement } from './statement.js'
import { textOf } from './streamer.js'

/** The names under which borrowers have prepared transaction control. A custom connection keeps no list. */
const controlNames = new Set<string>()
const MOST_NAMES = 1000

/** The name in an `EXECUTE name` command. */
function executedName(text: string): string {
  const [, name] = [...tokenize(text)].filter(({ kind }) => kind !== 'comment')
  const spelt = name ? text.slice(name.start, name.end) : ''
  return name?.kind === 'identifier' ? spelt.slice(1, -1).replaceAll('""', '"') : spelt.toLowerCase()
}

function namesControl(client: Client, name: string): boolean {
  const text = preparedTextOf(client, name)
  return text === undefined ? controlNames.has(name) : scan(text).hasControl
}

/**
 * The scopes judge a statement by its text. This refuses one whose text is not what the server would run:
 * it names a prepared BEGIN or COMMIT, or it is a Submittable whose text has been changed into one.
 */
export function refuseHiddenControl(client: Client, statement: Statement): Error | undefined {
  const { text, config, streamer, ours, mayControl } = statement
  if (ours) return undefined
  const name = streamer ? streamer.submittable.name : config?.name
  if (mayControl) {
    if (name && statement.scan.hasControl && controlNames.size < MOST_NAMES) controlNames.add(name)
    return undefined
  }
  let hides = text === '' && typeof name === 'string' && namesControl(client, name)
  for (const command of statement.scan.commands) {
    if (command.verb === 'execute') hides ||= namesControl(client, executedName(command.text))
  }
  if (streamer && textOf(streamer.submittable) !== text)
    hides ||= scan(textOf(streamer.submittable)).hasControl
  if (!hides) return undefined
  return new TransactionControl(
    'This statement stands for BEGIN, COMMIT or their like, and was not sent. Use db.transaction() or db.atomic().',
  )
}
