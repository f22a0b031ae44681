// Subscribes and leaves in every way, each on a Database of its own. Only the last is ended.
import { createDatabase } from 'pg-ambient'
import { live, watch } from 'pg-ambient/live'

const [config, table] = process.argv.slice(2)
const open = () => createDatabase({ ...JSON.parse(config), allowExitOnIdle: true })
const query = `TABLE ${table}`

for await (const _ of live(open(), query)) break

const controller = new AbortController()
await live(open(), query, { signal: controller.signal }).next()
controller.abort()

await (await watch(open(), [table], () => {})).stop()
await watch(open(), ['nowhere'], () => {}).catch(() => {})

const db = open()
await watch(db, [table], () => {})
await live(db, query).next()
await db.end()
console.log('left')
