import { tokenize } from '../scanner/tokens.js'
import { foldName } from '../setting-values.js'
import { now } from '../timers.js'

/** A read is quick if it takes no more than this, beyond the round trip. */
export const QUICK_MILLIS = 10
/** How long it is trusted that a function is not volatile, and how long a round trip's measure stands. */
const TRUST_MILLIS = 60_000
/** Texts and function names are remembered in two generations, each of up to this many. */
const GENERATION_SIZE = 1000
const LARGEST_PENALTY = 1024

/** Asks the server which of the names are those of volatile functions. Gives the time that it took to answer. */
export type LookUp = (names: string[]) => Promise<{ volatile: string[]; millis: number }>

/** What is known of one text. */
export interface ReadRecord {
  /** The shortest time on the server that one run of it is known to have taken. */
  millis: number
  /** How many more times it must run quickly by itself before it is shared. */
  quickRunsNeeded: number
  /** Doubles each time that it holds others up. */
  penalty: number
  /** The names in it that may be calls of functions. */
  names: string[] | undefined
  /** Until when it is known to name no volatile function. */
  harmlessUntil: number
  writes: boolean
}

/** A map that forgets what has not been used for a while, so that its size is bounded. */
class RecentMap<Value> {
  #young = new Map<string, Value>()
  #old = new Map<string, Value>()

  get(key: string): Value | undefined {
    let value = this.#young.get(key)
    if (value === undefined && (value = this.#old.get(key)) !== undefined) this.set(key, value)
    return value
  }

  set(key: string, value: Value): void {
    if (this.#young.size >= GENERATION_SIZE)
      [this.#old, this.#young] = [this.#young, new Map<string, Value>()]
    this.#young.set(key, value)
  }
}

/** A function is called as `name(...)`, or on a row as `row.name`. Gives `undefined` if a name cannot be read. */
function possibleCalls(text: string): string[] | undefined {
  if (/u&"/i.test(text)) return undefined
  const tokens = [...tokenize(text)].filter(({ kind }) => kind !== 'comment')
  const names = tokens.flatMap(({ kind, start, end }, at) => {
    const called = text[tokens[at + 1]?.start ?? -1] === '(' || text[tokens[at - 1]?.start ?? -1] === '.'
    if (!called || (kind !== 'word' && kind !== 'identifier')) return []
    return kind === 'word'
      ? foldName(text.slice(start, end))
      : text.slice(start + 1, end - 1).replaceAll('""', '"')
  })
  return [...new Set(names)]
}

/** Knows which texts may be shared: those that have run quickly, name no volatile function and do not write. */
export class ReadHistory {
  /** The shortest time in which the server has lately answered a trivial question. It starts as 0. */
  roundTripMillis = 0

  readonly #lookUp: LookUp
  readonly #records = new RecentMap<ReadRecord>()
  readonly #functions = new RecentMap<{ volatile: boolean; until: number }>()
  #measuredUntil = 0
  #lookingUp = false

  constructor(lookUp: LookUp) {
    this.#lookUp = lookUp
  }

  /** The text's record, if the text may be shared now. */
  shareable(text: string, time: number): ReadRecord | undefined {
    const record = this.#records.get(text)
    if (!record || record.writes || record.quickRunsNeeded > 0) return undefined
    return record.harmlessUntil > time || this.#isHarmless(record, time) ? record : undefined
  }

  /** Notes that the text ran by itself, without an error. */
  ranAlone(text: string, millis: number): void {
    const time = now()
    let record = this.#records.get(text)
    this.roundTripMillis = Math.min(this.roundTripMillis, millis)
    if (millis - this.roundTripMillis > QUICK_MILLIS) {
      if (record) record.quickRunsNeeded ||= 1
      // The server may only be far away.
      if (time > this.#measuredUntil) void this.#learn([])
      return
    }
    if (!record) {
      record = {
        millis,
        quickRunsNeeded: 0,
        penalty: 1,
        names: possibleCalls(text),
        harmlessUntil: 0,
        writes: false,
      }
      this.#records.set(text, record)
    }
    record.millis = Math.min(record.millis, millis - this.roundTripMillis)
    if (record.quickRunsNeeded > 0) record.quickRunsNeeded--
    if (record.writes || record.harmlessUntil > time) return
    const unknown = record.names?.filter((name) => (this.#functions.get(name)?.until ?? 0) <= time)
    if (unknown?.length) void this.#learn(unknown)
  }

  /** Notes that a batch which held `runs` of the record's text was answered in `millis`. */
  ranTogether(record: ReadRecord, runs: number, millis: number): void {
    this.roundTripMillis = Math.min(this.roundTripMillis, millis)
    record.millis = Math.min(record.millis, (millis - this.roundTripMillis) / runs)
    if (now() > this.#measuredUntil) void this.#learn([])
  }

  heldOthersUp(record: ReadRecord): void {
    if (record.quickRunsNeeded > 0) return
    record.quickRunsNeeded = record.penalty
    record.penalty = Math.min(2 * record.penalty, LARGEST_PENALTY)
  }

  #isHarmless(record: ReadRecord, time: number): boolean {
    if (!record.names) return false
    let until = Infinity
    for (const name of record.names) {
      const known = this.#functions.get(name)
      if (!known || known.volatile) return false
      until = Math.min(until, known.until)
    }
    return (record.harmlessUntil = until) > time
  }

  /** One question is under way at a time. Names that miss it are asked about when their text next runs. */
  async #learn(names: string[]): Promise<void> {
    if (this.#lookingUp) return
    this.#lookingUp = true
    try {
      const { volatile, millis } = await this.#lookUp(names)
      const until = now() + TRUST_MILLIS
      for (const name of names) this.#functions.set(name, { volatile: volatile.includes(name), until })
      if (names.length === 0) this.roundTripMillis = millis
    } catch {
      // The texts stay unshared for a while, which is always safe.
      for (const name of names) this.#functions.set(name, { volatile: true, until: now() + TRUST_MILLIS })
    } finally {
      if (names.length === 0) this.#measuredUntil = now() + TRUST_MILLIS
      this.#lookingUp = false
    }
  }
}
