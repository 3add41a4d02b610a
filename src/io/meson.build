io_sources = files(
  'input.c',
  'libsvm.c',
  'libsvm_piece.c',
  'reader.c',
  'record.c',
  'schema.c',
  'table.c',
  'table_columns.c',
  'table_layout.c',
  'words.c',
)
