<?xml version='1.0' encoding='utf-8'?>
<testsuites>
  <testsuite tests="2" failures="0" errors="0" name="slow.scenario">
    <testcase classname="slow.scenario" name="completed">
      <system-out>ran to its end</system-out>
    </testcase>
    <testcase classname="slow.scenario" name="no_trip">
      <system-out>no trip</system-out>
    </testcase>
  </testsuite>
</testsuites>
