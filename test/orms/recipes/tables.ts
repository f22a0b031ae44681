import { EntitySchema } from 'typeorm'

export interface Tables {
  notes: { id: number; tenant?: string; hits?: number }
}

export const Note = new EntitySchema<Tables['notes']>({
  name: 'notes',
  columns: { id: { type: 'int', primary: true }, hits: { type: 'int', default: 0 } },
})
