import { fileURLToPath } from 'node:url'

/** Enough for any program's call sites. It bounds the memory of one that generates code. */
const MOST_REMEMBERED = 10_000
const warned = new Set<string>()

/** The folder that holds the library's own code. In a bundle it holds the caller's code too. */
function libraryFolder(): string {
  const file = /^\s*at .*?\(?((?:file:\/\/)?(?:\/|[A-Za-z]:\\).*?)[/\\][^/\\]+:\d+:\d+\)?$/m.exec(
    new Error().stack ?? '',
  )?.[1]
  return file?.startsWith('file:') ? fileURLToPath(file) : (file ?? '\0')
}

const LIBRARY = libraryFolder()

/** The frames of a stack that belong neither to this library nor to Node. In a bundle, all but Node's. */
export function callerFrames(stack: string | undefined): string[] {
  const frames = (stack ?? '').split('\n').filter((frame) => /^\s*at (?!.*\((node:|<anonymous>))/.test(frame))
  const theirs = frames.filter((frame) => !frame.includes(LIBRARY) && !frame.includes(encodeURI(LIBRARY)))
  return theirs.length > 0 ? theirs : frames
}

/** The current stack, deep enough to reach past the library's own frames. Read its `stack` only if needed. */
export function captureStack(): { stack?: string } {
  const site = {}
  const limit = Error.stackTraceLimit
  Error.stackTraceLimit = 24
  Error.captureStackTrace(site, captureStack)
  Error.stackTraceLimit = limit
  return site
}

/** Raises a `PgAmbientWarning` about doubtful input, once for each place in the program that gives it. */
export function warnOnce(code: string, message: string): void {
  const frames = callerFrames(captureStack().stack)
  const bundled = frames[0]?.includes(LIBRARY) ?? false
  // In a bundle the caller's frame cannot be told from ours, so the whole stack stands for the place.
  const place = bundled ? frames.join('\n') : (frames[0] ?? '')
  const key = `${code}\n${place}`
  if (warned.has(key) || warned.size >= MOST_REMEMBERED) return
  warned.add(key)
  process.emitWarning(message, { type: 'PgAmbientWarning', code, detail: place.trim() })
}
