import type pg from 'pg'
import type { Protocol } from './pg-private.js'

/** What the server says of a statement that it has parsed. */
export interface Signature {
  readonly parameterTypes: number[]
  /** Absent if the statement gives no result. */
  readonly fields: pg.FieldDef[] | undefined
}

/** Has the server parse and describe `text`, and run nothing. `send` must hand the Submittable to a client. */
export function signatureOf(
  text: string,
  send: (submittable: pg.Submittable) => unknown,
): Promise<Signature> {
  return new Promise((resolve, reject) => {
    let parameterTypes: number[] = []
    let fields: pg.FieldDef[] | undefined
    let sentOn: Protocol | undefined
    const onParameters = (message: { dataTypeIDs: number[] }): void =>
      void (parameterTypes = message.dataTypeIDs)
    const finish = (): void => {
      sentOn?.off('parameterDescription', onParameters)
      submittable.callback()
    }
    const submittable = {
      text,
      /** Set by `pg` to stop its `query_timeout` timer. */
      callback: (): void => {},
      submit(connection: unknown): void {
        const protocol = (sentOn = connection as Protocol)
        protocol.on('parameterDescription', onParameters)
        protocol.parse({ name: '', text })
        protocol.describe({ type: 'S' })
        protocol.sync()
      },
      handleRowDescription(message: { fields: pg.FieldDef[] }): void {
        fields = message.fields
      },
      handleError(error: unknown): void {
        finish()
        reject(error)
      },
      handleReadyForQuery(): void {
        finish()
        resolve({ parameterTypes, fields })
      },
    }
    send(submittable)
  })
}
