import { setImmediate } from 'node:timers/promises'

/** The codes of the library's warnings that `fn` raises. They are not printed. */
export async function warningsOf(fn: () => unknown): Promise<string[]> {
  const codes: string[] = []
  const printers = process.listeners('warning')
  await setImmediate()
  process.removeAllListeners('warning')
  process.on('warning', (warning: any) => warning.name === 'PgAmbientWarning' && codes.push(warning.code))
  try {
    await fn()
    await setImmediate()
  } finally {
    process.removeAllListeners('warning')
    for (const printer of printers) process.on('warning', printer)
  }
  return codes
}
