/** Something wrong with a file. `at` is an offset in its decoded text. */
export interface Problem {
  readonly at: number
  readonly message: string
}

/** The line and column of an offset, both counted from 1. */
export function placeOf(source: string, at: number): { line: number; column: number } {
  const lines = source.slice(0, at).split('\n')
  return { line: lines.length, column: lines.at(-1)!.length + 1 }
}

/** PostgreSQL counts an error's position from 1 and in characters, where JavaScript counts UTF-16 units. */
export function offsetOfPosition(text: string, position: number): number {
  return [...text].slice(0, position - 1).join('').length
}

/** SQL starts with an ASCII character, so where its zero byte stands tells the byte order without a mark. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le'
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8'
}

function decodesCleanly(encoding: string, bytes: Uint8Array): boolean {
  try {
    // UTF-32 decodes as UTF-16 that is full of NULs.
    return !new TextDecoder(encoding, { fatal: true }).decode(bytes).includes('\0')
  } catch {
    return false
  }
}

/** The text of a file in UTF-8 or UTF-16, with LF for every line ending. */
export function decode(bytes: Uint8Array): { source: string; problem?: Problem } {
  const encoding = encodingOf(bytes)
  const source = new TextDecoder(encoding)
    .decode(bytes)
    // Tools may leave a second byte-order mark, and old ones an end-of-file character.
    // eslint-disable-next-line no-control-regex
    .replace(/^\ufeff+|\x1a$/g, '')
    .replace(/\r+\n|\r/g, '\n')
  if (decodesCleanly(encoding, bytes)) return { source }
  const at = Math.max(0, source.search(/[\0\ufffd]/))
  const message = `it is not UTF-8 or UTF-16 text (see line ${placeOf(source, at).line}). Save it as UTF-8.`
  return { source, problem: { at, message } }
}
