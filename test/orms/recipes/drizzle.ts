import { drizzle } from 'drizzle-orm/node-postgres'
import { db } from './db.js'

export const orm = drizzle({ client: db.pool })
