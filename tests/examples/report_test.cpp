#include "tests/examples/studio.hpp"
#include "tests/support/chromium.hpp"

namespace ferry::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

class PhotoReport : public Studio {
 protected:
  std::string photo(const std::string& arguments) {
    return shell("FERRY_DATA=home " FERRY_PHOTO " " + arguments + " || echo status $?");
  }
  [[nodiscard]] std::string url() const {
    return "file://" + (scratch / "out/report.html").string();
  }
};

TEST_F(PhotoReport, ShowsBeforeAfterAndWhereEachStepRan) {
  shoot("real.jpg", "640x400");
  shell("convert -size 320x400 'xc:#606060' 'xc:#a0a0a0' +append -depth 16 'PNG64:<b>&amp;.png'");
  write("torn.jpg", "no photo");
  EXPECT_THAT(photo("--hop --ops contrast,sharpen --out out --report out/report.html *.png *.jpg"),
              HasSubstr("status 1"));

  const Rendered page(url(), "photo-report");
  EXPECT_THAT(page.dom,
              AllOf(ContainsRegex("title=\"contrast on cloud, [0-9.]+ s\""),
                    ContainsRegex("title=\"move, [0-9.]+ s\""), HasSubstr("sharpen on local"),
                    HasSubstr("2 of 3 enhanced"), HasSubstr(">&lt;b&gt;&amp;amp;.png<"),
                    Not(HasSubstr("<b>")), HasSubstr("torn.jpg</h2><p class=\"problem\">")));
  const auto share_of = [&](const std::string& colour) {
    return std::stod(shell(
        "convert " + page.screenshot.string() + " -alpha off -fuzz 1% -fill red +opaque '" +
        colour + "' -fill white +opaque red -fill black -opaque red -format '%[fx:mean]' info:"));
  };
  const auto after = shell("convert out/*.png -alpha off -depth 8 -format '#%[hex:p{9,9}]' info:");
  EXPECT_NE(after, "#606060");
  EXPECT_GT(share_of("#606060"), 0.04);
  EXPECT_GT(share_of(after), 0.04);
}

TEST_F(PhotoReport, ReplacesOnlyAnEarlierReportAndIsAsPrivateAsItsPhotos) {
  shoot("a.jpg");
  shoot("b.jpg");
  const auto first = read("a.jpg");
  EXPECT_THAT(photo("--on local --out out --report *.jpg"), HasSubstr("is not an earlier report"));
  EXPECT_EQ(read("a.jpg"), first);
  EXPECT_THAT(photo("--on local --out out --report no/where.html a.jpg"),
              HasSubstr("No such file"));
  EXPECT_EQ(shell("ls -A out"), "");

  photo("--on local --out out --report page.html a.jpg");
  shell("chmod 600 b.jpg");
  photo("--on local --out out --report page.html b.jpg");
  EXPECT_THAT(read("page.html"), AllOf(HasSubstr("b.jpg"), Not(HasSubstr("a.jpg"))));
  EXPECT_EQ(shell("stat -c %a page.html"), "600\n");
}

}  // namespace
}  // namespace ferry::test
