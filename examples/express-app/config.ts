/** Ends the process over something that only whoever started it can mend. */
export function quit(message: string): never {
  console.error(message)
  process.exit(1)
}

function wholeNumber(name: string, fallback: number, min: number, max: number): number {
  const text = process.env[name] || String(fallback)
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text)
  quit(`${name} must be a whole number from ${min} to ${max}, not "${text}".`)
}

function databaseUrl(): string {
  const url = process.env.DATABASE_URL ?? ''
  if (/^postgres(ql)?:\/\//.test(url)) return url
  quit('DATABASE_URL must look like postgres://user:password@host:5432/database.')
}

export const config = {
  databaseUrl: databaseUrl(),
  port: wholeNumber('PORT', 3000, 0, 65_535),
  poolSize: wholeNumber('POOL_SIZE', 10, 1, 1000),
  maxConcurrency: wholeNumber('MAX_CONCURRENCY', 4, 1, 1000),
  deadlineMillis: wholeNumber('DEADLINE_MILLIS', 15_000, 1, 3_600_000),
}
