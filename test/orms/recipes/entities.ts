import { defineEntity, p } from '@mikro-orm/postgresql'

export const Note = defineEntity({
  name: 'Note',
  tableName: 'notes',
  properties: { id: p.integer().primary().autoincrement(false), hits: p.integer().default(0) },
})
