// Preloaded into each process of tests. Node 20's --test-timeout limits a whole file and Node 24's one test; this
// limits one test on both, and also catches a stuck hook or a handle that keeps the process alive.
import { writeSync } from 'node:fs'
import { afterEach, beforeEach } from 'node:test'
import { isMainThread } from 'node:worker_threads'

// Workers and forked children inherit the preload, and are no test files.
if (isMainThread && /\.(test\.ts|entry\.mjs)$/.test(process.argv[1] ?? '')) {
  const now = performance.now.bind(performance)
  let place = 'before the first test'
  let since = now()

  setInterval(() => {
    // Read each time, so that a slow file can raise its own limit.
    const limit = Number(process.env.TEST_TIMEOUT_MILLIS || 120_000)
    if (now() - since < limit) return
    writeSync(2, `Stuck for ${limit} ms ${place}. Active: ${process.getActiveResourcesInfo().join(', ')}\n`)
    process.exit(1)
  }, 5000).unref()

  const note = (preposition) => (t) => {
    place = `${preposition} "${t.name}"`
    since = now()
  }
  beforeEach(note('in'))
  afterEach(note('after'))
}
