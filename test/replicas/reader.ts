// Another process of the application: reader.ts <note> [token]
import { createDatabase } from 'pg-ambient'
import { read } from './cluster.js'

const [body, after] = process.argv.slice(2)
const db = createDatabase(process.env.PRIMARY, { replicas: [process.env.REPLICA] })
console.log(JSON.stringify(await db.run(() => read(db, body), { after })))
await db.end()
