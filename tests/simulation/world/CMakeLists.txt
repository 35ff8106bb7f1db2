add_library(ferry_world OBJECT world_test.cpp)
target_link_libraries(ferry_world PUBLIC ferry_internals GTest::gtest)
target_compile_options(ferry_world PRIVATE -O1)
ferry_test(world_test SOURCES $<TARGET_OBJECTS:ferry_world> LIBRARIES ferry_internals)

plant_bug(a_replay_that_sends_again ferry_world *OneOwner* actors/protocol/home/journal.cpp
  "if (!to_repeat_) return nullptr" "if (!to_repeat_ || !to_repeat_->empty()) return nullptr"
  "a message was handled twice|a reply came twice")
plant_bug(an_undo_step_that_is_not_synced ferry_world *OneOwner* fsapi/undo/undo_log.cpp
  "is_covered = goes_on && !task->has_unsynced_start" "is_covered = true"
  "a task's file differs from its state")
plant_bug(a_lease_that_lasts_too_long ferry_world *OneOwner* fsapi/ranges/replica_orders.cpp
  "lease * 9 / 10" "lease * 13 / 10"
  "the shared file is not linearizable")
plant_bug(an_adoption_of_a_copy_that_is_behind ferry_world *InAPool* actors/protocol/home/pools.cpp
  " && record.journal.turns() <= lineage.turns" ""
  "an answer is not what|a message was handled twice|was lost|no progress after healing")
plant_bug(a_move_that_forgets_postponed_answers ferry_world *OneOwner* actors/protocol/host/lifecycle.cpp
  "offer.image->has_postponed(message->id) ?" "offer.image->mailbox.empty() ?"
  "a message was handled twice|a reply came twice")
plant_bug(a_replay_that_forgets_what_ran_once ferry_world *OneOwner*
  actors/protocol/home/outgoing.cpp "earlier->message->arguments" "Payload()"
  "did not reuse what had run once|a message was handled twice")
plant_bug(a_direct_message_that_overtakes ferry_world *OneOwner*
  actors/protocol/host/direct_calls.cpp "direct.after == 0 ||" "direct.after < UINT64_MAX ||"
  "was lost|is lost|out of order|no progress after healing")
