import { placeOf, type Problem } from '../query/files/decode.js'

/** The part of a standard stream that the command uses. */
export interface Output {
  readonly isTTY?: boolean
  write(text: string): unknown
}

export interface SourceFile {
  readonly path: string
  readonly source: string
}

/** A problem, with PostgreSQL's detail and hint if it gave any. */
export interface Finding extends Problem {
  readonly notes?: readonly string[]
}

/** The most characters of a line that are shown on either side of the caret. */
const EXCERPT = 80
const CLEAR_LINE = '\r\x1b[K'
/** East Asian letters and emoji take two columns of a terminal. */
const WIDE = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}\uff01-\uff60]/u

export function counted(count: number, singular: string, plural = `${singular}s`): string {
  return `${count} ${count === 1 ? singular : plural}`
}

/** A file's control characters must not reach the terminal. */
function printable(text: string): string {
  return text.replace(/[^\P{Cc}\t]/gu, ' ')
}

function excerpt(source: string, at: number, line: number): string {
  const before = source
    .slice(Math.max(0, at - EXCERPT), at)
    .split('\n')
    .at(-1)!
  const after = source.slice(at, at + EXCERPT).split('\n')[0]!
  const indent = before.replace(/[^\t]/gu, (letter) =>
    WIDE.test(letter) ? '  ' : /\p{M}/u.test(letter) ? '' : ' ',
  )
  return `  ${line} | ${printable(before + after).trimEnd()}\n  ${' '.repeat(String(line).length)} | ${indent}^\n`
}

/** What one run tells the user. Errors and progress go to standard error, and all else to standard output. */
export class Report {
  errors = 0
  readonly #stdout: Output
  readonly #stderr: Output
  #progress = ''

  constructor(stdout: Output, stderr: Output) {
    this.#stdout = stdout
    this.#stderr = stderr
  }

  error({ path, source }: SourceFile, { at, message, notes = [] }: Finding): void {
    const { line, column } = placeOf(source, at)
    const shown = source.trim() === '' ? '' : excerpt(source, at, line)
    const below = notes.map((note) => `  ${printable(note)}\n`).join('')
    this.errors++
    this.#write(this.#stderr, `${path}:${line}:${column}: ${printable(message)}\n${shown}${below}`)
  }

  /** An error that belongs to no file. */
  failure(message: string): void {
    this.errors++
    this.#write(this.#stderr, `pg-ambient: ${message}\n`)
  }

  unchecked({ path, source }: SourceFile, { at, message }: Problem): void {
    const { line, column } = placeOf(source, at)
    this.say(`not checked: ${path}:${line}:${column}: ${printable(message)}`)
  }

  say(line: string): void {
    this.#write(this.#stdout, `${line}\n`)
  }

  /** On a terminal, shows how far the run is, on a line that the next output replaces. */
  progress(done: number, total: number): void {
    const percent = `${Math.floor((100 * done) / total)}%`
    if (!this.#stderr.isTTY || percent === this.#progress) return
    this.#progress = percent
    this.#stderr.write(`${CLEAR_LINE}Checking ${counted(total, 'file')}: ${percent}`)
  }

  #write(output: Output, text: string): void {
    if (this.#progress) this.#stderr.write(CLEAR_LINE)
    this.#progress = ''
    output.write(text)
  }
}
