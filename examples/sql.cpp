// Runs SQLite, unmodified, on another node, against a database that stays on this device. Only the
// pages that the query touches cross the link, and the rows come back as they are found.
//
//   ferry-sql NODE DATABASE SQL          NODE is a peer, a pool, "auto" or "home"
#include <sqlite3.h>

#include <ferry/ferry.hpp>
#include <iostream>

using Row = std::vector<std::string>;

// It is given the database's folder, because SQLite keeps its journal beside the database.
// Returns how many rows it has changed.
int query(ferry::Yield<Row> yield, const ferry::Directory& folder, const std::string& name,
          const std::string& sql) {
  sqlite3* opened = nullptr;
  const int status = sqlite3_open((folder.local_path() / name).c_str(), &opened);
  const std::unique_ptr<sqlite3, int (*)(sqlite3*)> database(opened, sqlite3_close);
  if (status != SQLITE_OK) throw std::runtime_error(name + ": " + sqlite3_errstr(status));
  sqlite3_busy_timeout(opened, 5000);

  for (const char* rest = sql.c_str(); *rest != '\0';) {
    sqlite3_stmt* prepared = nullptr;
    if (sqlite3_prepare_v2(opened, rest, -1, &prepared, &rest) != SQLITE_OK)
      throw std::runtime_error(sqlite3_errmsg(opened));
    if (prepared == nullptr) continue;  // It was a comment or white space.
    const std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)> statement(prepared,
                                                                          sqlite3_finalize);
    for (int stepped = 0; (stepped = sqlite3_step(prepared)) != SQLITE_DONE;) {
      if (stepped != SQLITE_ROW) throw std::runtime_error(sqlite3_errmsg(opened));
      if (ferry::this_actor::is_cancelled()) return sqlite3_total_changes(opened);
      Row row;
      for (int column = 0; column < sqlite3_column_count(prepared); ++column) {
        const auto* text = reinterpret_cast<const char*>(sqlite3_column_text(prepared, column));
        row.emplace_back(text != nullptr ? text : "");
      }
      yield(row);
    }
  }
  return sqlite3_total_changes(opened);
}
FERRY_FUNCTION(query, "example.query", 1);

int main(int argc, char** argv) try {
  if (argc != 4) {
    std::cerr << "usage: ferry-sql NODE DATABASE SQL\n";
    return 2;
  }
  const auto database = std::filesystem::absolute(argv[2]);
  ferry::Node node;

  // What SQLite has committed stays committed, so the SQL must not run again if its node is lost.
  const ferry::RunOptions options{.node = argv[1], .on_host_loss = ferry::OnHostLoss::fail};
  const auto rows = node.stream_with<query>(options, node.open_directory(database.parent_path()),
                                            database.filename(), argv[3]);
  for (const Row& row : rows) {
    for (const auto& value : row) std::cout << value << (&value != &row.back() ? '|' : '\n');
  }
  if (const int changed = rows.result().get(); changed > 0)
    std::cerr << "rows changed: " << changed << '\n';
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
