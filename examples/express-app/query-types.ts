// Written by `pg-ambient types`. Change the .sql files and run it again.

// prettier-ignore
export interface Queries {
  accounts: {
    list: () => Promise<{
      id: number
      name: string
      cents: number
      points: number
    }[]>
    open: (given: {
      name: string
    }) => Promise<{
      id: number
      name: string
      cents: number
      points: number
    } | null>
  }
  statementEntries: (given: {
    account: {
      id: number
    }
  }) => AsyncIterable<{
    id: number
    made_at: Date
    counterparty: string
    memo: string
    cents: number
  }>
}
