import type { PoolClient } from 'pg'
import { Sequelize } from 'sequelize'
import { db } from './db.js'

// Without a version, Sequelize opens a connection of its own to ask for it. Give your server's.
const options = { dialect: 'postgres', databaseVersion: '15.0.0', logging: false } as const
export const sequelize = new Sequelize(options)

// Sequelize has no option for a pool, so this relies on three members that its types leave out.
const manager = sequelize.connectionManager as unknown as {
  pool: object
  oidParserMap: Map<number, (text: string) => unknown>
  _refreshDynamicOIDs(): Promise<void>
}

Object.assign(manager.pool, {
  async acquire() {
    const client = await db.pool.connect()
    for (const [oid, parse] of manager.oidParserMap) client.setTypeParser(oid, parse)
    return client
  },
  release: (client: PoolClient) => client.release(),
  destroy: (client: PoolClient) => client.release(true),
})

// Reads the database's types. Without them, dates, ranges and arrays of enums are misread.
await manager._refreshDynamicOIDs()
