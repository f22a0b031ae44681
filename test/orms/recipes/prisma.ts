import { setImmediate } from 'node:timers/promises'
import { PrismaPg } from '@prisma/adapter-pg'
import { db } from './db.js'
import { PrismaClient } from './generated/client.js'

export const prisma = new PrismaClient({ adapter: new PrismaPg(db.pool) })
  // Other extensions go here: this one must be the last.
  .$extends({
    query: {
      async $allOperations({ args, query }) {
        await setImmediate() // A tick of its own, so that it shares no batch with another request.
        return query(args)
      },
    },
  })
