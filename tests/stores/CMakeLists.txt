ferry_test(stores_test
  SOURCES directory_test.cpp etcd_test.cpp failing_server_test.cpp ftp_test.cpp http_test.cpp
    imap_test.cpp names_test.cpp proxy.cpp rclone_test.cpp s3_test.cpp webdav_test.cpp
  LIBRARIES ferry_remote_support)
